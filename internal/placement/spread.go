package placement

import "slices"

// The levels at which nodes fail together, the most important first. A domain
// is one environment, tenant or rack.
const (
	envLevel = iota
	tenantLevel
	rackLevel
	levels
)

// A spread scores some nodes: first, level by level, for not putting more shards
// in a domain than a block can lose, and then for width. Each place outranks all
// later ones. For replicas, the width is the number of distinct domains.
type spread [2 * levels]int

func (s spread) narrower(o spread) bool { return slices.Compare(s[:], o[:]) < 0 }

// A rule says how to spread a block. The zero rule is for replicas.
type rule struct {
	bearable int // shards that one domain may hold
}

func (r rule) coded() bool { return r.bearable > 0 }

// score adds to s the worth of one more copy in a domain that has held already.
// It never grows with held, which makes an even spread the best, and lets a flow
// find it.
func (r rule) score(s []int, level, held int) {
	switch {
	case r.coded():
		s[level] -= max(held+1-r.bearable, 0)
		s[levels+level] += 1 - held
	case held == 0:
		s[levels+level]++
	}
}

// gain returns what n adds to the spread of copies.
func (r rule) gain(copies []*node, n *node) (s spread) {
	for level := range levels {
		r.score(s[:], level, sharing(copies, n, level))
	}
	return s
}

func (r rule) spreadOf(nodes []*node) (s spread) {
	for i, n := range nodes {
		for level := range levels {
			r.score(s[:], level, sharing(nodes[:i], n, level))
		}
	}
	return s
}

// sharing counts the nodes that are in n's domain at the given level.
func sharing(nodes []*node, n *node, level int) (count int) {
	for _, o := range nodes {
		if o.domain[level] == n.domain[level] {
			count++
		}
	}
	return count
}

// numberDomains fills in each node's domains and returns how many there are.
func numberDomains(nodes []*node) [levels]int {
	type name struct{ own, implied string }
	var counts [levels]int
	for level := range levels {
		numbers := make(map[name]int)
		for _, n := range nodes {
			key := name{own: [levels]string{n.Env, n.Tenant, n.Rack}[level]}
			if level == envLevel && n.Env == "" {
				key.implied = n.Tenant
			}
			number, seen := numbers[key]
			if !seen {
				number = len(numbers)
				numbers[key] = number
			}
			n.domain[level] = number
		}
		counts[level] = len(numbers)
	}
	return counts
}

// Heaviest returns the most of the named nodes that any one environment, tenant
// and rack has.
func (g *Grid) Heaviest(have []string) (environment, tenant, rack int) {
	copies, _ := g.resolve(have)
	var most [levels]int
	for _, n := range copies {
		for level := range levels {
			most[level] = max(most[level], sharing(copies, n, level))
		}
	}
	return most[envLevel], most[tenantLevel], most[rackLevel]
}
