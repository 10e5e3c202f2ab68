package algebra

import "slices"

// Prune leaves in the trees only the columns that their roots need.
func Prune(roots []*Node) {
	p := pruner{users: users(roots), needs: map[*Shared][]*Column{}}
	for i, root := range roots {
		roots[i] = p.prune(root, root.Columns).Giving(root.Columns)
	}
}

// users counts the nodes that use each Shared.
func users(roots []*Node) map[*Shared]int {
	counts := map[*Shared]int{}
	var count func(*Node) bool
	count = func(n *Node) bool {
		if n.Op == Use {
			if counts[n.Shared]++; counts[n.Shared] == 1 {
				n.Shared.Node.Has(count)
			}
		}
		return false
	}
	for _, root := range roots {
		root.Has(count)
	}
	return counts
}

type pruner struct {
	users map[*Shared]int // that are yet to be seen
	needs map[*Shared][]*Column
}

func among(columns, needed []*Column) []*Column {
	return slices.DeleteFunc(slices.Clone(columns), func(c *Column) bool { return !slices.Contains(needed, c) })
}

func (p pruner) prune(original *Node, needed []*Column) *Node {
	n := original.On(slices.Clone(original.Inputs)...)
	switch n.Op {
	case Recursive, Recur, Verbatim:
		needed = n.Columns
	case Extend, Window, Aggregate:
		n.Defs = slices.DeleteFunc(slices.Clone(n.Defs), func(d Def) bool { return !slices.Contains(needed, d.Column) })
		if len(n.Defs) == 0 && n.Op != Aggregate {
			return p.prune(n.Inputs[0], needed)
		}
	}
	n = n.Giving(among(n.Columns, needed))
	if n.Op == Use {
		p.needs[n.Shared] = append(p.needs[n.Shared], n.Maps[0]...)
		if p.users[n.Shared]--; p.users[n.Shared] == 0 {
			n.Shared.Node = p.prune(n.Shared.Node, p.needs[n.Shared])
		}
	}
	below := slices.Concat(n.Columns, Uses(n.Exprs()...), slices.Concat(n.Maps...))
	for i, in := range n.Inputs {
		n.Inputs[i] = p.prune(in, below)
	}
	return n
}
