package split

import (
	"fmt"
	"slices"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
)

// maxSetKeys is how many columns GROUPING can tell of.
const maxSetKeys = 62

func (p *Planner) aggregate(n *algebra.Node, in relation) relation {
	p.check(p.Columns.Resolve(algebra.Defined(n.Defs)...))
	r := p.divideAggregate(n, in).unordered()
	if slices.ContainsFunc(n.Defs, func(d algebra.Def) bool { return !p.repeatable(d.Expr) }) {
		return r.pinned()
	}
	return r
}

// commonKeys returns the keys that are in each of an aggregate's grouping sets.
func commonKeys(n *algebra.Node) (keys []*algebra.Column) {
	for i, k := range n.Keys {
		if !slices.ContainsFunc(n.Sets, func(set []int) bool { return !slices.Contains(set, i) }) {
			keys = append(keys, k)
		}
	}
	return keys
}

func (p *Planner) divideAggregate(n *algebra.Node, in relation) relation {
	if in.together(commonKeys(n)) {
		return in.then(n).keyedBy(commonKeys(n))
	}
	for _, d := range n.Defs {
		if e := d.Expr; in.sorted() && !p.repeatable(e) && !e.Ordered {
			return p.gather(in, e.Name+" takes rows in the order of a subquery").then(n)
		}
	}
	var distinct []algebra.Def
	for _, d := range n.Defs {
		_, divisible := p.recipe(d)
		switch e := d.Expr; {
		case e.Kind == algebra.Grouping:
		case e.Distinct && len(n.Sets) == 0 && !algebra.Volatile(e):
			distinct = append(distinct, d)
		case !divisible || e.Distinct:
			return p.collect(in, commonKeys(n), e.Name+" needs all values of a group, and there is no key that all groups have").then(n)
		}
	}
	if len(n.Keys) > maxSetKeys && len(n.Sets) > 0 || repeats(n.Sets) {
		return p.collect(in, commonKeys(n), "its grouping sets cannot be told apart").then(n)
	}
	if len(distinct) > 0 {
		return p.aggregateDistinct(n, in, distinct)
	}

	keys := n.Keys
	partial, steps := p.begin(n.Defs)
	for _, d := range n.Defs {
		if d.Expr.Kind == algebra.Grouping {
			partial, keys = append(partial, d), append(slices.Clip(keys), d.Column)
		}
	}
	if len(n.Sets) > 0 {
		set := algebra.Def{Column: p.Columns.New("BIGINT"), Expr: algebra.Enclose(algebra.Grouping, "", "GROUPING(", ", ", ")", algebra.Refs(n.Keys)...)}
		set.Column.Distinct = float64(len(n.Sets))
		partial, keys = append(partial, set), append(slices.Clip(keys), set.Column)
	}
	first := in[0].Grouped(n.Keys, partial...)
	first.Sets = n.Sets
	return p.finish(n, scattered(in.then(first)), keys, steps)
}

// keyedBy forgets what else is equal to the keys of a relation of one part, since a
// grouping set may have made that NULL.
func (r relation) keyedBy(columns []*algebra.Column) relation {
	q := r[0]
	q.keys = nil
	for _, equal := range r[0].keys {
		q.keys = append(q.keys, slices.DeleteFunc(slices.Clone(equal), func(e *algebra.Expr) bool { return !e.Within(columns) }))
	}
	return relation{q}
}

func repeats(sets [][]int) bool {
	seen := map[string]bool{}
	for _, set := range sets {
		seen[fmt.Sprint(slices.Compact(slices.Sorted(slices.Values(set))))] = true
	}
	return len(seen) < len(sets)
}

// scattered is for a partial result, of which nothing is known to be together.
func scattered(r relation) relation {
	r = r.unordered()
	for i := range r {
		r[i].keys = nil
	}
	return r
}

// A step is an aggregate on its way: state has its partial results so far.
type step struct {
	recipe
	result, state *algebra.Column
}

// begin returns the first partial results of the defs that have a recipe.
func (p *Planner) begin(defs []algebra.Def) (partial []algebra.Def, steps []step) {
	for _, d := range defs {
		if r, ok := p.recipe(d); ok {
			state := p.Columns.New(r.state)
			partial, steps = append(partial, algebra.Def{Column: state, Expr: algebra.CastTo(r.begin, r.state)}), append(steps, step{r, d.Column, state})
		}
	}
	return partial, steps
}

// finish brings partial results together, and gives the columns of n from those and
// from any more aggregates.
func (p *Planner) finish(n *algebra.Node, partial relation, keys []*algebra.Column, steps []step, more ...algebra.Def) relation {
	for _, s := range steps {
		more = append(more, algebra.Def{Column: s.result, Expr: algebra.CastTo(s.end(s.merge(s.state.Ref())), s.result.Type)})
	}
	return p.collect(partial, keys, "it has one row for all of its input").then(partial[0].Grouped(keys, more...).Giving(n.Columns))
}

// aggregateDistinct first groups by the arguments of the DISTINCT aggregates as well,
// which those cannot notice.
func (p *Planner) aggregateDistinct(n *algebra.Node, in relation, distinct []algebra.Def) relation {
	others := slices.DeleteFunc(slices.Clone(n.Defs), func(d algebra.Def) bool { return d.Expr.Distinct })
	groupings := slices.DeleteFunc(slices.Clone(others), func(d algebra.Def) bool { return d.Expr.Kind != algebra.Grouping })
	arguments := p.computeArguments(distinct)
	finer, additive := algebra.Refs(n.Keys), true
	for _, d := range distinct {
		_, divisible := p.recipe(d)
		finer = append(finer, d.Expr)
		additive = additive && divisible && (d.Expr.Name == "count" || d.Expr.Name == "sum") && d.Expr.Args[0].String() == distinct[0].Expr.Args[0].String()
	}
	if len(algebra.Uses(finer...)) == 0 { // with no key, there would be a group even of no rows
		arguments = append(arguments, p.Columns.Define(algebra.Text("true")))
		finer = append(finer, arguments[0].Column.Ref())
	}
	in = in.each(func(in *algebra.Node) *algebra.Node { return in.Adding(algebra.Extend, arguments...) })
	partial, steps := p.begin(others)
	fine := scattered(in.then(in[0].Grouped(algebra.Uses(finer...), partial...)))
	if !additive || p.few(fine) || algebra.Groups(n.Keys, fine.rows()) > p.units(1)/algebra.Width(n.Columns) {
		return p.finish(n, fine, n.Keys, steps, append(distinct, groupings...)...)
	}

	// There are too few groups to share out. But counts and sums add up over tasks that
	// have no value in common.
	partial, added := p.begin(distinct)
	for i, s := range steps {
		steps[i].state = p.Columns.New(s.recipe.state)
		partial = append(partial, algebra.Def{Column: steps[i].state, Expr: algebra.CastTo(s.merge(s.state.Ref()), s.recipe.state)})
	}
	apart := p.shuffle(fine, distinct[0].Expr.Args[:1])
	return p.finish(n, scattered(apart.then(apart[0].Grouped(n.Keys, partial...))), n.Keys, append(steps, added...), groupings...)
}

// computeArguments has the aggregates take columns, and returns how those are computed.
// Grouping by what they are computed from could merge values that they tell apart.
func (p *Planner) computeArguments(aggregates []algebra.Def) (arguments []algebra.Def) {
	column := func(e *algebra.Expr) *algebra.Expr {
		switch {
		case e.Kind == algebra.Aggregated || e.Kind == algebra.Ordering:
			return nil
		case e.Kind == algebra.Reference || e.Within(nil):
			return e
		}
		i := slices.IndexFunc(arguments, func(d algebra.Def) bool { return d.Expr.String() == e.String() })
		if i < 0 {
			i, arguments = len(arguments), append(arguments, p.Columns.Define(e))
		}
		return arguments[i].Column.Ref()
	}
	for i, d := range aggregates {
		aggregates[i].Expr = d.Expr.Rewrite(column)
	}
	return arguments
}
