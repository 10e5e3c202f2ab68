package placement

import (
	"math"
	"slices"
)

const (
	// drawsPerCopy is how many nodes are drawn from the least crowded cells
	// before more crowded ones are tried.
	drawsPerCopy = 24
	// drawsPerBlock is how often the copies are drawn afresh, in case an early
	// one left the later ones no good choice, or all were once busy together.
	drawsPerBlock = 4
)

// A pool holds the available nodes of one cell.
type pool struct {
	nodes []*node
	upTo  []float64 // running total of the nodes' weights
	total float64
}

func (p *pool) add(n *node) {
	p.total += n.weight()
	p.nodes = append(p.nodes, n)
	p.upTo = append(p.upTo, p.total)
}

// nodeAt returns the node at offset x when the pools' weights lie end to end.
func nodeAt(pools []*pool, x float64) *node {
	for len(pools) > 1 && x >= pools[0].total {
		x -= pools[0].total
		pools = pools[1:]
	}
	p := pools[0]
	i, _ := slices.BinarySearch(p.upTo, x)
	return p.nodes[min(i, len(p.nodes)-1)]
}

// sample draws the missing copies at random, in time that barely depends on the
// cluster's size. It returns nil unless it hits a set that no other could beat
// for spread.
func (p *plan) sample() []*node {
	if p.missing > len(p.grid.nodes) {
		return nil
	}
	start := p.have
	if p.writer != nil && p.welcome(p.writer) {
		start = []*node{p.writer}
	}
	var best []*node
	least := [2]int{math.MaxInt}
	for try := 0; try < drawsPerBlock && least != [2]int{}; try++ {
		copies, excess := p.drawAll(start)
		if copies == nil {
			continue
		}
		if flaws := [2]int{excess, busyTogether(copies)}; slices.Compare(flaws[:], least[:]) < 0 {
			best, least = copies[len(p.have):], flaws
			// The first copy stays. Drawing it again would send nearly all
			// blocks of a small cluster to the few sets that suit the grid best.
			start = copies[:max(len(start), 1)]
		}
	}
	return best
}

// drawAll returns all the block's copies, or nil, and by how much their cells
// were more crowded than the best ones.
func (p *plan) drawAll(start []*node) (copies []*node, excess int) {
	want := len(p.have) + p.missing
	copies = append(make([]*node, 0, want), start...)
	for len(copies) < want {
		n, e := p.drawNext(copies)
		if n == nil {
			return nil, 0
		}
		copies, excess = append(copies, n), excess+e
	}
	return copies, excess
}

// drawNext returns a node that adds at every level as much spread as any could,
// or nil, and by how much its cell is more crowded than the best one.
func (p *plan) drawNext(copies []*node) (*node, int) {
	var crowding [side * side]int
	for i := range crowding {
		crowding[i] = Cell{i / side, i % side}.crowding(copies)
	}
	fewest := p.grid.fewest(copies)
	widens := func(n *node) bool {
		for level := range levels {
			if sharing(copies, n, level) > fewest[level] {
				return false
			}
		}
		return !slices.Contains(copies, n)
	}

	least, most := slices.Min(crowding[:]), slices.Max(crowding[:])
	for allowed := least; allowed <= most; allowed++ {
		pools := make([]*pool, 0, side*side)
		var total float64
		for i, c := range crowding {
			if pool := &p.grid.pools[i]; c == allowed && pool.total > 0 {
				pools, total = append(pools, pool), total+pool.total
			}
		}
		for try := 0; try < drawsPerCopy && total > 0; try++ {
			if n := nodeAt(pools, p.rng.Float64()*total); widens(n) && p.welcome(n) {
				return n, allowed - least
			}
		}
	}
	return nil, 0
}

// fewest returns, for each level, how many of copies a domain may hold and still
// be among the best for one more.
func (g *Grid) fewest(copies []*node) (fewest [levels]int) {
	for level, open := range g.open {
		unused := g.opened[level]
		for i, n := range copies {
			if open[n.domain[level]] > 0 && sharing(copies[:i], n, level) == 0 {
				unused--
			}
		}
		if unused > 0 {
			continue
		}
		fewest[level] = len(copies)
		if !g.coded() {
			continue
		}
		for _, n := range copies {
			spare := open[n.domain[level]]
			for _, o := range copies {
				if o.Available && o.domain[level] == n.domain[level] {
					spare--
				}
			}
			if spare > 0 {
				fewest[level] = min(fewest[level], sharing(copies, n, level))
			}
		}
	}
	return fewest
}
