package placement

import (
	"cmp"
	"math"
	"slices"
)

// side is the number of rows, and of columns, in the grid.
const side = 3

// A Tenant is what history says about the owner of some nodes. Only the order
// of the values matters, so any unit will do if all tenants use it.
type Tenant struct {
	ReimageRate float64
	Peak        float64 // peak CPU use
}

// A Cell is a tenant's place in the grid, from 0 (lowest) to 2 on each axis.
// Peak ranks the tenant among those with the same Reimage.
type Cell struct {
	Reimage int
	Peak    int
}

func (c Cell) index() int { return c.Reimage*side + c.Peak }

// crowding counts the copies in c's column plus those in its row. Taking a
// least crowded cell for each copy uses every row and column once per round of
// three, and, unlike counting rounds, does not need the copies' order.
func (c Cell) crowding(copies []*node) int {
	count := 0
	for _, n := range copies {
		if n.cell.Reimage == c.Reimage {
			count++
		}
		if n.cell.Peak == c.Peak {
			count++
		}
	}
	return count
}

// A holding is a tenant and the free space on all its nodes.
type holding struct {
	Tenant
	name  string
	space float64
}

// assignCells cuts the tenants into columns of equal free space by reimage
// rate, and each column into cells of equal free space by peak.
func assignCells(nodes []*node, tenants map[string]Tenant) map[string]Cell {
	space := make(map[string]float64)
	for _, n := range nodes {
		space[n.Tenant] += n.weight()
	}
	all := make([]holding, 0, len(space))
	for name, s := range space {
		t, known := tenants[name]
		if !known {
			t.Peak = math.Inf(1)
		}
		all = append(all, holding{t, name, s})
	}

	cells := make(map[string]Cell, len(all))
	for reimage, column := range cut(all, func(h holding) float64 { return h.ReimageRate }) {
		for peak, cell := range cut(column, func(h holding) float64 { return h.Peak }) {
			for _, h := range cell {
				cells[h.name] = Cell{reimage, peak}
			}
		}
	}
	return cells
}

// cut sorts holdings by key and divides them into parts of about equal space.
// A tenant is never split: it goes where the middle of its space falls.
func cut(holdings []holding, key func(holding) float64) (parts [side][]holding) {
	slices.SortFunc(holdings, func(a, b holding) int {
		return cmp.Or(cmp.Compare(key(a), key(b)), cmp.Compare(a.name, b.name))
	})
	var total, before float64
	for _, h := range holdings {
		total += h.space
	}
	for _, h := range holdings {
		i := min(int(side*(before+h.space/2)/total), side-1)
		parts[i] = append(parts[i], h)
		before += h.space
	}
	return parts
}
