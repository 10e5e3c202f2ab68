package placement

import (
	"math/rand/v2"
	"slices"
)

// drawsPerMove bounds how many nodes Improve considers as targets.
const drawsPerMove = 64

// Improve returns a move for a block that has all its copies and is not Narrow.
// The move narrows no spread, and either takes a copy out of a row or column
// that is crowded beyond doubt, or from an overfull node (see Unbalanced) to one
// below the mean without crowding the grid any more. Once to holds a copy, Surplus
// and Keep drop from. In a large cluster it tries a sample of the nodes, so a
// later call may find what one has missed.
//
// Moves come to an end, provided that the grid is rebuilt as they fill and empty
// nodes. None makes a node overfull, so those of the second kind use up what is
// overfull; and between them, each of the first kind lessens the crowding of a
// grid that does not depend on where the data is.
func (g *Grid) Improve(have []string, size int64, avoid []string, rng *rand.Rand) (from, to string, ok bool) {
	copies, unknown := g.resolve(have)
	if len(unknown) > 0 {
		return "", "", false
	}
	var targets []candidate
	var mends, reliefs []move
	for i, n := range copies {
		crowded := crowded(copies, n)
		if !crowded && !n.overfull {
			continue
		}
		if targets == nil {
			targets = g.newPlan(Request{Size: size, Have: have, Avoid: avoid}, rng).targets()
		}
		others := without(copies, i)
		for _, c := range targets {
			m := move{from: n, to: c.node, others: others}
			switch {
			case crowded && m.mends() && g.harmless(m):
				m.merit = g.beside(others, &c)
				mends = append(mends, m)
			case n.overfull && c.fullness(0) < g.mean && g.harmless(m):
				m.merit = g.beside(others, &c)
				reliefs = append(reliefs, m)
			}
		}
	}
	// Place takes the first copy as given, be it ever so awkward for the grid.
	// If only one copy can do better, the block may be just as it was written.
	if !slices.ContainsFunc(mends, func(m move) bool { return m.from != mends[0].from }) {
		mends = nil
	}
	for _, moves := range [][]move{mends, reliefs} {
		slices.SortFunc(moves, func(a, b move) int { return slices.Compare(b.merit[gridTier:], a.merit[gridTier:]) })
		for _, m := range moves[:min(len(moves), drawsPerMove)] {
			if g.sticks(m) {
				return m.from.Name, m.to.Name, true
			}
		}
	}
	return "", "", false
}

// crowded reports whether n, one of copies, would surely have less company in
// another row or column.
func crowded(copies []*node, n *node) bool {
	for axis, s := range n.class.spans {
		company, _ := s.sharers(copies, axis)
		for line := 0; line < side && company > 1; line++ {
			if _, there := (span{line, line}).sharers(copies, axis); there < company-1 {
				return true
			}
		}
	}
	return false
}

// targets returns nodes, never nil, that can take a copy without becoming overfull.
func (p *plan) targets() []candidate {
	g := p.grid
	nodes := g.nodes
	if len(nodes) > drawsPerMove {
		var pools []*pool
		var total float64
		for i := range g.pools {
			if pool := &g.pools[i]; pool.total > 0 {
				pools, total = append(pools, pool), total+pool.total
			}
		}
		nodes = make([]*node, 0, drawsPerMove)
		for len(nodes) < drawsPerMove && total > 0 {
			nodes = append(nodes, nodeAt(pools, p.rng.Float64()*total))
		}
	}
	targets := make([]candidate, 0, len(nodes))
	for _, n := range nodes {
		if p.welcome(n) && n.fullness(p.Size) <= g.mean+tolerance && !slices.Contains(p.have, n) {
			c := candidate{node: n}
			c.merit[luckTier] = p.rng.IntN(meritScale)
			targets = append(targets, c)
		}
	}
	return targets
}

// A move replaces one copy of a block, and leaves the others.
type move struct {
	from, to *node
	others   []*node
	merit    merit
}

// mends reports whether the move lessens crowding however the grid is cut.
func (m move) mends() bool {
	if m.to.class.steadyCrowding(m.others) >= m.from.class.steadyCrowding(m.others) ||
		m.to.cell.crowding(m.others) >= m.from.cell.crowding(m.others) {
		return false
	}
	for axis := range axes {
		before, _ := m.from.class.spans[axis].sharers(m.others, axis)
		if _, after := m.to.class.spans[axis].sharers(m.others, axis); after < before {
			return true
		}
	}
	return false
}

// harmless reports whether the move leaves the block spread as widely, no more
// crowded, and no more often busy all over.
func (g *Grid) harmless(m move) bool {
	others := slices.Clip(m.others)
	// Crowding that is in doubt counts too, or moves would undo what Place did,
	// but it must not keep a new node empty.
	newcomer := m.to.fullness(0) < g.mean/2
	return !g.gain(others, m.to).narrower(g.gain(others, m.from)) &&
		(newcomer || m.to.cell.crowding(others) <= m.from.cell.crowding(others)) &&
		m.to.class.sureCrowding(others) <= m.from.class.sureCrowding(others) &&
		busyTogether(append(others, m.to)) <= busyTogether(append(others, m.from))
}

// sticks reports whether the copy to be dropped after the move is the old one.
func (g *Grid) sticks(m move) bool {
	both := []*node{m.from, m.to}
	if kept, _ := g.bestBeside(m.others, holders(both)); kept.node != m.to {
		return false
	}
	return !slices.Contains(g.choose(nil, holders(slices.Concat(m.others, both)), len(m.others)+1), m.from)
}
