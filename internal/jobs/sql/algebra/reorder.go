package algebra

import (
	"cmp"
	"math"
	"slices"
)

// Reorder joins each run of inner joins anew, always taking next the join with the
// smallest result. Within a task DuckDB has its own say; this order decides what has
// to pass between tasks. Columns need pruning afterwards.
func Reorder(roots []*Node) {
	seen := map[*Shared]bool{}
	var visit func(*Node) *Node
	visit = func(n *Node) *Node {
		if n.Op == Use && !seen[n.Shared] {
			seen[n.Shared] = true
			n.Shared.Node = visit(n.Shared.Node)
		}
		if joinable(n) {
			r := &run{visit: visit}
			r.gather(n)
			r.infer()
			return r.join()
		}
		inputs := make([]*Node, len(n.Inputs))
		for i, in := range n.Inputs {
			inputs[i] = visit(in)
		}
		return n.On(inputs...)
	}
	for i, root := range roots {
		roots[i] = visit(root).Giving(root.Columns)
	}
}

func joinable(n *Node) bool {
	if n.Op == Filter {
		return !Volatile(n.Where...) && joinable(n.Inputs[0])
	}
	return n.Op == Join && (n.Kind == Inner || n.Kind == Semi || n.Kind == Anti) && !Volatile(n.Where...)
}

// A run is relations whose joins may be made in any order.
type run struct {
	visit      func(*Node) *Node
	relations  []*Node
	conditions []*Expr
	tests      []*Node // Semi and Anti joins, which act as filters
}

func (r *run) gather(n *Node) {
	switch {
	case !joinable(n):
		r.relations = append(r.relations, r.visit(n))
	case n.Op == Join && n.Kind != Inner:
		r.gather(n.Inputs[0])
		r.tests = append(r.tests, n.On(n.Inputs[0], r.visit(n.Inputs[1])))
	default:
		for _, in := range n.Inputs {
			r.gather(in)
		}
		r.conditions = append(r.conditions, n.Where...)
	}
}

// infer guesses at the values of join keys that have no statistics, as those of text
// files: columns that must be equal have no more than the fewest that any can have.
func (r *run) infer() {
	classes := map[*Column][]*Column{}
	for _, c := range r.conditions {
		if c.Kind != Compare || c.Name != Equal || c.Args[0].Column == nil || c.Args[1].Column == nil {
			continue
		}
		a, b := c.Args[0].Column, c.Args[1].Column
		class := Uses(Refs(slices.Concat([]*Column{a, b}, classes[a], classes[b]))...)
		for _, member := range class {
			classes[member] = class
		}
	}
	for column, class := range classes {
		fewest := math.Inf(1)
		for _, member := range class {
			if member.Origin != nil {
				fewest = min(fewest, max(cmp.Or(member.Distinct, member.Origin.Rows), 1))
			}
		}
		if column.Distinct == 0 && column.Origin != nil {
			column.Distinct = fewest
		}
	}
}

// within returns the conditions that are left and need only those columns.
func (r *run) within(columns []*Column) []*Expr {
	return slices.DeleteFunc(slices.Clone(r.conditions), func(c *Expr) bool { return !c.Within(columns) })
}

func (r *run) spend(conditions []*Expr) {
	r.conditions = slices.DeleteFunc(r.conditions, func(c *Expr) bool { return slices.Contains(conditions, c) })
}

func (r *run) join() *Node {
	for i, n := range r.relations {
		own := r.within(n.Columns)
		r.spend(own)
		r.relations[i] = r.test(n.Keeping(own...), false)
	}
	for len(r.relations) > 1 {
		var best *Node
		for i, a := range r.relations {
			for _, b := range r.relations[:i] {
				larger, smaller := a, b
				if a.Rows() < b.Rows() {
					larger, smaller = b, a
				}
				if j := larger.Joined(Inner, smaller, r.within(slices.Concat(a.Columns, b.Columns))...); best == nil || better(j, best) {
					best = j
				}
			}
		}
		r.spend(best.Where)
		r.relations = append(slices.DeleteFunc(r.relations, func(n *Node) bool { return slices.Contains(best.Inputs, n) }), r.test(best, false))
	}
	return r.test(r.relations[0], true)
}

func better(a, b *Node) bool {
	if connected := len(a.Where) > 0; connected != (len(b.Where) > 0) {
		return connected
	}
	return a.Rows() < b.Rows()
}

// test applies to n the tests that it has the columns for. One against more rows than
// n has waits for the last chance, when there are fewest to test.
func (r *run) test(n *Node, last bool) *Node {
	r.tests = slices.DeleteFunc(r.tests, func(t *Node) bool {
		right := t.Inputs[1]
		ready := Enclose(And, "", "", "", "", t.Where...).Within(slices.Concat(n.Columns, right.Columns)) && (last || right.Rows() <= n.Rows())
		if ready {
			n = n.Joined(t.Kind, right, t.Where...)
		}
		return ready
	})
	return n
}
