package placement

import (
	"math/rand/v2"
	"slices"
	"strings"
)

// Narrow reports whether the copies on have share an environment, tenant or
// rack although the cluster, busy and full nodes included, allows a wider spread
// of as many. It ignores nodes that the grid does not know.
func (g *Grid) Narrow(have []string) bool {
	copies, _ := g.resolve(have)
	s := g.spreadOf(copies)
	apart := spread{levels + envLevel: len(copies), len(copies), len(copies)}
	return s != apart && s.narrower(g.widestSpread(len(copies)))
}

// A shape is all that a block's widest spread depends on.
type shape struct {
	rule
	count int
}

// widestSpread remembers its answers, since Narrow is asked about every block.
func (g *Grid) widestSpread(count int) spread {
	key := shape{g.rule, count}
	if s, ok := g.widest.Load(key); ok {
		return s.(spread)
	}
	candidates := make([]candidate, len(g.nodes))
	for i, n := range g.nodes {
		candidates[i].node = n
	}
	s := g.spreadOf(g.choose(nil, candidates, count))
	g.widest.Store(key, s)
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
		c, m := g.bestBeside(others, candidates)
		moved := g.spreadOf(append(others, c.node))
		copy(m[:], moved[:]) // moves that drop different copies compare by their result
		if g.spreadOf(p.have).narrower(moved) && (best == nil || m.above(most)) {
			best, most = c, m
		}
	}
	if best == nil {
		return "", false
	}
	return best.Name, true
}

// Move is Widen, and also says which copy the new one is to replace.
func (g *Grid) Move(have []string, size int64, avoid []string, rng *rand.Rand) (from, to string, ok bool) {
	if to, ok = g.Widen(have, size, avoid, rng); !ok {
		return "", "", false
	}
	known, _ := g.resolve(have)
	return g.Surplus(append(namesOf(known), to), len(known))[0], to, true
}

// Surplus returns the nodes of have to drop so that the given number of copies
// remain, spread as widely as possible. Nodes that the grid does not know go
// first; where the spread leaves a choice, those that history puts in a crowded
// row or column do, and then fuller ones.
func (g *Grid) Surplus(have []string, copies int) []string {
	copies = max(copies, 0)
	known, unknown := g.resolve(have)
	if len(known) <= copies {
		return unknown[min(copies-len(known), len(unknown)):]
	}
	kept := g.choose(nil, holders(known), copies)
	dropped := slices.DeleteFunc(known, func(n *node) bool { return slices.Contains(kept, n) })
	return append(unknown, namesOf(dropped)...)
}

// Keep returns which of among, which hold the same shard, best joins others. It
// judges as Surplus does. Among must not be empty.
func (g *Grid) Keep(others, among []string) string {
	joined, _ := g.resolve(others)
	known, _ := g.resolve(among)
	if len(known) == 0 {
		return among[0]
	}
	if best, _ := g.bestBeside(joined, holders(known)); best != nil {
		return best.Name
	}
	return known[0].Name
}

// holders returns nodes as candidates to keep their copies. They are sorted, so
// that a tie breaks the same way for whoever plans a move and whoever ends it.
func holders(nodes []*node) []candidate {
	candidates := make([]candidate, len(nodes))
	for i, n := range nodes {
		candidates[i] = candidate{node: n, holds: true}
		candidates[i].merit[favourTier] = int(meritScale * (1 - n.fullness(0)))
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return strings.Compare(a.Name, b.Name) })
	return candidates
}
