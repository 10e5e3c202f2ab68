package algebra

import "slices"

// Simplify puts the trees in the forms that are easiest to divide.
func Simplify(roots []*Node) {
	counts := users(roots)
	Rewrite(roots, func(n *Node) *Node {
		switch n.Op {
		case Use:
			if counts[n.Shared] == 1 && n.Shared.Settings == nil {
				return n.Shared.Node.Renamed(n.Maps[0], n.Columns)
			}
		case Filter:
			return unmark(n)
		case Sort:
			return n.On(unsorted(n.Inputs[0]))
		case Distinct:
			if len(among(n.Columns, n.Keys)) == len(n.Columns) {
				return n.Inputs[0].Grouped(n.Keys).Giving(n.Columns)
			}
		case Limit:
			if in := n.Inputs[0]; in.Op == Sort && len(n.Order) == 0 && n.Count >= 0 {
				n.Order, n.Inputs = in.Order, in.Inputs
			}
		}
		return n
	})
}

// unsorted drops a sort whose order nothing would see before the next.
func unsorted(n *Node) *Node {
	switch {
	case n.Op == Sort:
		return n.Inputs[0]
	case (n.Op == Extend || n.Op == Filter) && !Volatile(n.Exprs()...):
		return n.On(unsorted(n.Inputs[0]))
	}
	return n
}

// Certain reports whether a Mark is never NULL, as with EXISTS.
func (n *Node) Certain() bool {
	return !slices.ContainsFunc(n.Where, func(c *Expr) bool { return c.Kind != Compare || c.Name != Same })
}

// unmark turns each Mark that a filter only tests into a Semi or an Anti.
func unmark(filter *Node) *Node {
	if filter.Op != Filter || filter.Inputs[0].Kind != Mark || Volatile(filter.Where...) {
		return filter
	}
	join := filter.Inputs[0]
	left, mark := join.Inputs[0], join.Defs[0].Column
	var below, above []*Expr
	kind, value := Mark, ""
	for _, c := range filter.Where {
		switch {
		case kind == Mark && c.Column == mark:
			kind, value = Semi, "true"
		case kind == Mark && c.Kind == Not && c.Args[0].Column == mark && join.Certain():
			kind, value = Anti, "false"
		case left.Kind == Mark && c.Within(left.Columns):
			below = append(below, c)
		default:
			above = append(above, c)
		}
	}
	if len(below) > 0 {
		left = unmark(left.Keeping(below...))
	}
	if kind == Mark {
		return join.On(left, join.Inputs[1]).Keeping(above...)
	}
	return left.Joined(kind, join.Inputs[1], join.Where...).Adding(Extend, Def{Column: mark, Expr: Text(value)}).Keeping(above...)
}
