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

// A spread counts the distinct domains of some nodes at each level.
type spread [levels]int

func spreadOf(nodes []*node) spread {
	var s spread
	for i, n := range nodes {
		for level := range levels {
			if !shares(nodes[:i], n, level) {
				s[level]++
			}
		}
	}
	return s
}

func (s spread) narrower(o spread) bool { return slices.Compare(s[:], o[:]) < 0 }

// shares reports whether any of nodes is in n's domain at the given level.
func shares(nodes []*node, n *node, level int) bool {
	for _, o := range nodes {
		if o.domain[level] == n.domain[level] {
			return true
		}
	}
	return false
}

// numberDomains fills in each node's domains and returns how many there are.
func numberDomains(nodes []*node) spread {
	type name struct{ own, implied string }
	var counts spread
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
