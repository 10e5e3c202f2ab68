package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/fallow/fallow/internal/classify"
)

// side is the number of rows, and of columns, in the grid.
const side = 3

// A Tenant is what history says about the owner of some nodes. Only the order
// of the numbers matters, so any unit will do if all tenants use it.
type Tenant struct {
	ReimageRate float64
	Peak        float64 // peak CPU use
	Busy        classify.Busy
}

// A Cell is a tenant's place in the grid, from 0 (lowest) to 2 on each axis.
// Peak ranks the tenant among those with the same Reimage: by how much of the
// time it is busy, and then by its peak.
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
		count += c.inLine(n.cell)
	}
	return count
}

// inLine counts the axes on which two cells agree.
func (c Cell) inLine(o Cell) (count int) {
	if c.Reimage == o.Reimage {
		count++
	}
	if c.Peak == o.Peak {
		count++
	}
	return count
}

// A holding is a tenant and the space on all its nodes.
type holding struct {
	Tenant
	name  string
	space float64
	rank  int // among all tenants, from the least busy
}

func byBusyness(a, b holding) int {
	return cmp.Or(cmp.Compare(b.Busy.Calm(), a.Busy.Calm()), cmp.Compare(a.Peak, b.Peak))
}

func byReimages(a, b holding) int { return cmp.Compare(a.ReimageRate, b.ReimageRate) }

func byRank(a, b holding) int { return cmp.Compare(a.rank, b.rank) }

// byColumn deals tenants of one rate, as all are at first, to the columns in
// turn, so that each column gets its share of the calm ones.
func byColumn(a, b holding) int {
	return cmp.Or(byReimages(a, b), cmp.Compare(a.rank%side, b.rank%side), byRank(a, b))
}

// assignCells cuts the tenants into columns of equal free space by reimage
// rate, and each column into cells of equal free space by how busy they are.
func assignCells(nodes []*node, tenants map[string]Tenant) map[string]Cell {
	all := holdingsOf(nodes, tenants, (*node).weight)
	cells := make(map[string]Cell, len(all))
	for reimage, column := range cut(all, byColumn) {
		for peak, cell := range cut(column, byRank) {
			for _, h := range cell {
				cells[h.name] = Cell{reimage, peak}
			}
		}
	}
	return cells
}

// holdingsOf returns the tenants of nodes in the order of their ranks.
func holdingsOf(nodes []*node, tenants map[string]Tenant, spaceOf func(*node) float64) []holding {
	space := make(map[string]float64)
	for _, n := range nodes {
		space[n.Tenant] += spaceOf(n)
	}
	all := make([]holding, 0, len(space))
	for name, s := range space {
		t, known := tenants[name]
		if !known {
			t.Peak = math.Inf(1)
		}
		all = append(all, holding{Tenant: t, name: name, space: s})
	}

	slices.SortFunc(all, func(a, b holding) int {
		return cmp.Or(byBusyness(a, b), cmp.Compare(a.name, b.name))
	})
	for i := range all {
		all[i].rank = i
	}
	return all
}

// cut sorts holdings and divides them into parts of about equal space.
// A tenant is never split: it goes where the middle of its space falls.
func cut(holdings []holding, order func(a, b holding) int) (parts [side][]holding) {
	slices.SortFunc(holdings, order)
	total, before := totalSpace(holdings), 0.0
	for _, h := range holdings {
		i := partAt(before+h.space/2, total)
		parts[i] = append(parts[i], h)
		before += h.space
	}
	return parts
}

func partAt(offset, total float64) int { return min(max(int(side*offset/total), 0), side-1) }

func totalSpace(holdings []holding) (total float64) {
	for _, h := range holdings {
		total += h.space
	}
	return total
}
