package placement

// margin is how near a cut, as a share of the space that is cut, a tenant counts
// as being on either side of it.
const margin = 0.05

// The axes of the grid.
const (
	reimageAxis = iota
	peakAxis
	axes
)

// A class is what is sure of a tenant's cell. The cell itself is good enough for
// a new copy, but no reason to move one: it shifts with free space, and among
// tenants that history cannot tell apart it is a matter of their names.
type class struct {
	steady Cell // if the grid were cut by capacity, which no move changes
	spans  [axes]span
}

// A span is the columns, or the rows, in which a tenant may as well be.
type span struct{ low, high int }

func (s span) including(i int) span { return span{min(s.low, i), max(s.high, i)} }

// sharers counts the copies that surely share s's line of the axis, and those
// that may.
func (s span) sharers(copies []*node, axis int) (surely, maybe int) {
	for _, n := range copies {
		o := n.class.spans[axis]
		if s.low == s.high && o == s {
			surely++
		}
		if s.low <= o.high && o.low <= s.high {
			maybe++
		}
	}
	return surely, maybe
}

// sureCrowding is the part of Cell.crowding that is beyond doubt.
func (c class) sureCrowding(copies []*node) (count int) {
	for axis, s := range c.spans {
		surely, _ := s.sharers(copies, axis)
		count += surely
	}
	return count
}

// steadyCrowding is Cell.crowding in the grid that is cut by capacity.
func (c class) steadyCrowding(copies []*node) (count int) {
	for _, n := range copies {
		count += c.steady.inLine(n.class.steady)
	}
	return count
}

// assignClasses returns classes that include the tenants' present cells.
func assignClasses(nodes []*node, tenants map[string]Tenant, cells map[string]Cell) map[string]class {
	all := holdingsOf(nodes, tenants, (*node).capacity)
	classes := make(map[string]class, len(all))
	overall := spansOf(all, byBusyness)
	columns := cut(all, byColumn)
	across := spansOf(all, byReimages)
	for reimage, column := range columns {
		rows := cut(column, byRank)
		down := spansOf(column, byBusyness)
		for peak, row := range rows {
			for _, h := range row {
				now := cells[h.name]
				x, y := across[h.name].including(now.Reimage), down[h.name].including(now.Peak)
				if x.low < x.high { // its rank among the others of a column is chance too
					y = y.including(overall[h.name].low).including(overall[h.name].high)
				}
				classes[h.name] = class{Cell{reimage, peak}, [axes]span{reimageAxis: x, peakAxis: y}}
			}
		}
	}
	return classes
}

// spansOf returns where cut could put each of the sorted holdings, if those that
// tie in order changed places and the cuts moved by margin.
func spansOf(sorted []holding, order func(a, b holding) int) map[string]span {
	spans := make(map[string]span, len(sorted))
	total, start := totalSpace(sorted), 0.0
	for len(sorted) > 0 {
		tied := 1
		for tied < len(sorted) && order(sorted[0], sorted[tied]) == 0 {
			tied++
		}
		end := start + totalSpace(sorted[:tied])
		for _, h := range sorted[:tied] {
			spans[h.name] = span{partAt(start+h.space/2-margin*total, total), partAt(end-h.space/2+margin*total, total)}
		}
		sorted, start = sorted[tied:], end
	}
	return spans
}
