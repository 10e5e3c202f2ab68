package placement

import (
	"math/rand/v2"
	"slices"
)

// Narrow reports whether the copies on have share an environment, tenant or
// rack although the cluster, busy and full nodes included, allows a wider spread
// of as many. It ignores nodes that the grid does not know.
func (g *Grid) Narrow(have []string) bool {
	copies, _ := g.resolve(have)
	s, count := spreadOf(copies), len(copies)
	return s != spread{count, count, count} && s.narrower(g.widestSpread(count))
}

// widestSpread remembers its answers, since Narrow is asked about every block.
func (g *Grid) widestSpread(count int) spread {
	if s, ok := g.widest.Load(count); ok {
		return s.(spread)
	}
	candidates := make([]candidate, len(g.nodes))
	for i, n := range g.nodes {
		candidates[i].node = n
	}
	s := spreadOf(choose(nil, candidates, count))
	g.widest.Store(count, s)
	return s
}

// Widen returns an available node, not in avoid, such that copying the block
// there and then dropping the Surplus strictly widens the spread of have. Like
// a repair, it may use the node's last bytes. It returns false if no single move
// helps.
func (g *Grid) Widen(have []string, size int64, avoid []string, rng *rand.Rand) (string, bool) {
	if !g.Narrow(have) {
		return "", false
	}
	p := g.newPlan(Request{Size: size, Have: have, Avoid: avoid, Repair: true}, rng)
	candidates := p.candidates(p.usable)
	if len(candidates) == 0 {
		return "", false
	}
	var best *candidate
	var most merit
	for i := range p.have {
		others := without(p.have, i)
		c, m := bestBeside(others, candidates)
		moved := spreadOf(append(others, c.node))
		copy(m[:], moved[:]) // moves that drop different copies compare by their result
		if spreadOf(p.have).narrower(moved) && m.above(most) {
			best, most = c, m
		}
	}
	if best == nil {
		return "", false
	}
	return best.Name, true
}

// Surplus returns the nodes of have to drop so that the given number of copies
// remain, spread as widely as possible. Nodes that the grid does not know go
// first; where the spread leaves a choice, fuller nodes do.
func (g *Grid) Surplus(have []string, copies int) []string {
	copies = max(copies, 0)
	known, unknown := g.resolve(have)
	if len(known) <= copies {
		return unknown[min(copies-len(known), len(unknown)):]
	}
	candidates := make([]candidate, len(known))
	for i, n := range known {
		candidates[i].node = n
		candidates[i].merit[favourTier] = int(meritScale * n.weight() / float64(max(n.Capacity, n.Free, 1)))
	}
	kept := choose(nil, candidates, copies)
	dropped := slices.DeleteFunc(known, func(n *node) bool { return slices.Contains(kept, n) })
	return append(unknown, namesOf(dropped)...)
}
