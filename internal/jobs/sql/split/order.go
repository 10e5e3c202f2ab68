package split

import (
	"slices"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/record"
)

// inFileOrder plans n for an operator that goes by the positions of its rows. Tasks share
// out a scan in no order, so rows that still have that of their files are read by one.
func (p *Planner) inFileOrder(n *algebra.Node, why string) relation {
	keeping := []algebra.Op{algebra.Scan, algebra.Literal, algebra.Filter, algebra.Extend, algebra.Unnest, algebra.Union}
	if work(n) <= p.units(1) || n.Has(func(n *algebra.Node) bool { return !slices.Contains(keeping, n.Op) }) {
		return p.plan(n)
	}
	q := part{Node: n, spread: once, home: p.newFragment(), batches: 1}
	q.home.explain(why)
	return relation{q}
}

// positional reports whether a window goes by the order in which all rows come.
func positional(d algebra.Def) bool {
	return len(d.Keys) == 0 && !d.Expr.Ordered && slices.Contains([]string{"row_number", "ntile", "lag", "lead", "first_value", "last_value", "nth_value"}, d.Expr.Name)
}

// window takes the windows with the fewest keys first, and with each all others that
// have those keys too.
func (p *Planner) window(n *algebra.Node, r relation) relation {
	left := slices.SortedStableFunc(slices.Values(n.Defs), func(a, b algebra.Def) int { return len(a.Keys) - len(b.Keys) })
	for len(left) > 0 {
		r = p.collect(r, left[0].Keys, "a window has no PARTITION BY")
		var now []algebra.Def
		left = slices.DeleteFunc(left, func(d algebra.Def) bool {
			if r.together(d.Keys) {
				now = append(now, d)
			}
			return r.together(d.Keys)
		})
		r = r.each(func(in *algebra.Node) *algebra.Node { return in.Adding(algebra.Window, now...) })
	}
	return r.each(func(in *algebra.Node) *algebra.Node { return in.Giving(n.Columns) }).unordered().pinned()
}

func (p *Planner) distinct(n *algebra.Node, in relation) relation {
	switch {
	case in.together(n.Keys):
	case in.sorted() && len(n.Order) == 0:
		in = p.gather(in, "DISTINCT ON takes rows in the order of a subquery")
	default:
		in = p.collect(scattered(in.then(n.Giving(in[0].Columns))), n.Keys, "")
	}
	return in.then(n).unordered().pinned()
}

func (p *Planner) sort(n *algebra.Node, in relation) relation {
	switch {
	case in.together(nil):
		return in.then(n)
	case p.few(in):
		return p.gather(in, fewRows).then(n)
	case algebra.Volatile(n.Order...): // which must be drawn only once
		order, defs := make([]*algebra.Expr, len(n.Order)), make([]algebra.Def, len(n.Order))
		for i, item := range n.Order {
			defs[i] = p.Columns.Define(item.Args[0])
			order[i] = algebra.Enclose(algebra.Ordering, item.Name, "", "", " "+item.Name, defs[i].Column.Ref())
		}
		n = n.On(n.Inputs...)
		n.Order = order
		return p.sort(n, in.each(func(in *algebra.Node) *algebra.Node { return in.Adding(algebra.Extend, defs...) }))
	}
	received, c := p.send(in, record.Output_RANGED, n.Order)
	return relation{{Node: n.On(received), spread: many, ordered: true, batches: p.tasksFor(c.bytes)}}
}

func (p *Planner) limit(n *algebra.Node, in relation) relation {
	switch {
	case in.together(nil):
		return in.then(n).pinned()
	case n.Count < 0 || algebra.Volatile(n.Order...):
		if len(n.Order) > 0 {
			return p.gather(in, "its order is random").then(n).pinned()
		}
		return p.gather(in, "OFFSET counts all rows").then(n).pinned()
	}
	first := n.Giving(in[0].Columns)
	first.Count, first.Offset = n.Count+n.Offset, 0
	all := p.gather(in.then(first), fewRows)
	for i, o := range all[0].Channel.(*channel).outputs {
		if len(n.Order) == 0 && in[i].home == nil {
			o.fragment.program.Enough = max(first.Count, 1)
		}
	}
	return all.then(n).pinned()
}
