package placement

import "slices"

// A merit is the worth of a choice. Each tier outranks all later ones together.
// The first tiers count the domains gained at each level.
type merit [tiers]int

const (
	roomTier   = levels + iota // the node has room
	favourTier                 // the caller prefers the node
	gridTier                   // its row and column are not crowded
	luckTier                   // it drew a good lot
	tiers
)

// meritScale turns a fraction into a tier's whole number.
const meritScale = 1 << 24

func (m merit) plus(o merit) merit {
	for i := range m {
		m[i] += o[i]
	}
	return m
}

func (m merit) negated() merit {
	for i := range m {
		m[i] = -m[i]
	}
	return m
}

func (m merit) above(o merit) bool { return slices.Compare(m[:], o[:]) > 0 }

// A candidate is a node and the part of its merit that does not depend on which
// others are chosen.
type candidate struct {
	*node
	merit merit
}

// beside returns the candidate's whole merit as an addition to copies.
func (c *candidate) beside(copies []*node) merit {
	m := c.merit
	for level := range levels {
		if !shares(copies, c.node, level) {
			m[level]++
		}
	}
	m[gridTier] -= c.cell.crowding(copies)
	return m
}

// choose returns the count candidates, or all if there are fewer, that best
// join have.
//
// A flow finds the widest spread, exactly, provided that each tenant lies in
// one environment. (Otherwise the problem is three-dimensional matching, which
// is NP-hard.) Swaps then see to what the flow cannot express: the grid, and
// tenants that span environments.
func choose(have []*node, candidates []candidate, count int) []*node {
	picks := widestByFlow(have, candidates, min(count, len(candidates)))
	copies := slices.Clone(have)
	for _, c := range picks {
		copies = append(copies, c.node)
	}
	// Every swap raises the merit of the whole set, so this ends.
	for swapped := true; swapped; {
		swapped = false
		for i, pick := range picks {
			others := without(copies, len(have)+i)
			if c, m := bestBeside(others, candidates); m.above(pick.beside(others)) {
				picks[i], copies[len(have)+i], swapped = c, c.node, true
			}
		}
	}
	return copies[len(have):]
}

// bestBeside returns the best single addition to copies, or nil, and its merit.
func bestBeside(copies []*node, candidates []candidate) (best *candidate, most merit) {
	for i := range candidates {
		c := &candidates[i]
		if m := c.beside(copies); (best == nil || m.above(most)) && !slices.Contains(copies, c.node) {
			best, most = c, m
		}
	}
	return best, most
}

func without(nodes []*node, i int) []*node { return slices.Concat(nodes[:i], nodes[i+1:]) }
