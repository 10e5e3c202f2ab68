package placement

import "slices"

// A merit is the worth of a choice. Each tier outranks all later ones together.
// The first tiers are a spread.
type merit [tiers]int

const (
	roomTier   = len(spread{}) + iota // the node has room
	easeTier                          // it is not strained
	classTier                         // history does not put it in a crowded row or column
	favourTier                        // the caller prefers the node
	gridTier                          // its row and column are not crowded
	luckTier                          // it drew a good lot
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
	holds bool // it has a copy, which a chance of the grid's cut should not cost it
}

// beside returns the candidate's whole merit as an addition to copies.
func (r rule) beside(copies []*node, c *candidate) merit {
	m, gain := c.merit, r.gain(copies, c.node)
	copy(m[:], gain[:])
	if c.holds {
		m[classTier] -= c.class.sureCrowding(copies)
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
func (r rule) choose(have []*node, candidates []candidate, count int) []*node {
	picks := r.widestByFlow(have, candidates, min(count, len(candidates)))
	copies := slices.Clone(have)
	for _, c := range picks {
		copies = append(copies, c.node)
	}
	// Every swap raises the merit of the whole set, so this ends.
	for swapped := true; swapped; {
		swapped = false
		for i, pick := range picks {
			others := without(copies, len(have)+i)
			if c, m := r.bestBeside(others, candidates); m.above(r.beside(others, pick)) {
				picks[i], copies[len(have)+i], swapped = c, c.node, true
			}
		}
	}
	return copies[len(have):]
}

// bestBeside returns the best single addition to copies, or nil, and its merit.
func (r rule) bestBeside(copies []*node, candidates []candidate) (best *candidate, most merit) {
	for i := range candidates {
		c := &candidates[i]
		if m := r.beside(copies, c); (best == nil || m.above(most)) && !slices.Contains(copies, c.node) {
			best, most = c, m
		}
	}
	return best, most
}

func without(nodes []*node, i int) []*node { return slices.Concat(nodes[:i], nodes[i+1:]) }
