package split

import (
	"math"
	"slices"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
)

// What moving a byte costs, beside writing it once.
const (
	shuffleCost = 3   // to partition, write and read it
	buildCost   = 0.7 // to read it into a hash table, for each batch
)

func (p *Planner) planJoin(n *algebra.Node) relation {
	if n.Kind == algebra.Positional {
		const why = "a positional join goes by the order of all rows"
		return p.joinLocally(n, sides{p.gather(p.inFileOrder(n.Inputs[0], why), why), p.gather(p.inFileOrder(n.Inputs[1], why), why)})
	}
	l, right := p.plan(n.Inputs[0]), n.Inputs[1]
	if !n.Kind.Tests() {
		return p.join(n, p.reduce(n, l, p.plan(right)))
	}
	// Duplicates on the right make no difference, so only those that are cheap to find go.
	if right.Op == algebra.Aggregate && len(right.Defs)+len(right.Sets) == 0 {
		return p.join(n, p.reduce(n, l, p.plan(right.Inputs[0]).then(right).unordered()))
	}
	s := p.reduce(n, l, p.plan(right))
	if columns := right.Columns; !s.r.floats() && len(columns) > 0 && algebra.Groups(columns, s.r.rows()) < s.r.rows()/2 && !p.tellsApart(n) {
		s.r = s.r.then(right.Grouped(columns)).unordered()
	}
	return p.join(n, s)
}

// tellsApart reports whether a join's conditions might differ for equal rows of its right side.
func (p *Planner) tellsApart(n *algebra.Node) bool {
	var computed []*algebra.Expr
	for _, e := range n.Where {
		if e.Kind != algebra.Compare || e.Args[0].Column == nil || e.Args[1].Column == nil {
			computed = append(computed, e)
		}
	}
	used := slices.DeleteFunc(algebra.Uses(computed...), func(c *algebra.Column) bool { return !slices.Contains(n.Inputs[1].Columns, c) })
	p.check(p.Columns.Resolve(used...))
	return algebra.Volatile(computed...) || slices.ContainsFunc(used, func(c *algebra.Column) bool { return algebra.Blurred(c.Type) })
}

type sides struct{ l, r relation }

// pairs returns the conditions by which both sides of a join can be shuffled.
func (p *Planner) pairs(n *algebra.Node, s sides) []algebra.Pair {
	return slices.DeleteFunc(algebra.Pairs(n.Where, s.l[0].Columns, s.r[0].Columns), func(pair algebra.Pair) bool {
		// A NULL anywhere on the right bears on every mark that IN gives.
		if n.Kind == algebra.Mark && pair.Op != algebra.Same {
			return true
		}
		left, errLeft := p.Columns.TypeOf(pair.Left)
		right, errRight := p.Columns.TypeOf(pair.Right)
		p.check(errLeft)
		p.check(errRight)
		return !algebra.SameType(left, right)
	})
}

func (p *Planner) broadcastLimit() float64 {
	return min(p.units(broadcastUnits), float64(p.Memory)/4)
}

// reduce is for a join that must keep a small left side and cannot send it to the right:
// it sends only its keys, and leaves of the right what they match.
func (p *Planner) reduce(n *algebra.Node, l, r relation) sides {
	s := sides{l, r}
	if n.Kind == algebra.Inner || n.Kind == algebra.Full || r.floats() || r.bytes() <= p.units(gatherUnits) || len(raw(r[0].Node)) == 0 {
		return s
	}
	pairs := p.pairs(n, s)
	var keys []algebra.Def
	var conditions []*algebra.Expr
	for _, pair := range pairs {
		key := p.Columns.Define(pair.Left)
		keys, conditions = append(keys, key), append(conditions, algebra.Compared(pair.Right, pair.Op, key.Column.Ref()))
	}
	distinct := func(in *algebra.Node) *algebra.Node {
		return in.Adding(algebra.Extend, keys...).Grouped(algebra.Defined(keys))
	}
	wanted := distinct(n.Inputs[0])
	semi := n.Inputs[1].Joined(algebra.Semi, wanted, conditions...).Giving(r[0].Columns)
	if len(pairs) == 0 || wanted.Bytes() > p.broadcastLimit()/2 || semi.Rows() > n.Inputs[1].Rows()/3 {
		return s
	}
	l, semi.Why = p.share(l), ", to leave only what may match"
	return sides{l, p.join(semi, sides{r, l.each(distinct).unordered()})}
}

func (p *Planner) join(n *algebra.Node, s sides) relation {
	if s.l.floats() && s.r.floats() {
		return p.joinLocally(n, s)
	}
	if n.Kind == algebra.Inner && (s.l.floats() || !s.r.floats() && s.r.bytes() > s.l.bytes()) {
		s = sides{s.r, s.l}
	}
	pairs := p.pairs(n, s)
	switch small := s.r.bytes() <= p.broadcastLimit(); {
	case (s.l.floats() || n.Kind == algebra.Full) && p.few(s.l) && p.few(s.r):
		return p.joinLocally(n, sides{p.gather(s.l, fewRows), p.gather(s.r, fewRows)})
	case len(pairs) == 0 && n.Kind == algebra.Mark && (!small || s.l.floats()) && p.markable(n, s):
		return p.mark(n, s)
	case len(pairs) == 0 && (s.l.floats() || n.Kind == algebra.Full):
		const why = "a join that keeps unmatched rows has no equality to divide them by"
		return p.joinLocally(n, sides{p.gather(s.l, why), p.gather(s.r, why)})
	case len(pairs) == 0:
		return p.joinEverywhere(n, s)
	case !small || s.l.floats() || n.Kind == algebra.Full:
		return p.joinByKey(n, s, pairs)
	}

	shuffling := p.units(1) // for another stage
	byLeft, byRight := aligned(s.l, pairs, leftOf), aligned(s.r, pairs, rightOf)
	if byLeft == nil {
		shuffling += shuffleCost * s.l.bytes()
	}
	if byRight == nil || byLeft != nil && !slices.Equal(byLeft, byRight) {
		shuffling += shuffleCost * s.r.bytes()
	}
	if byLeft != nil && slices.Equal(byLeft, byRight) || shuffling < s.r.bytes()*(1+buildCost*s.l.batches()) {
		return p.joinByKey(n, s, pairs)
	}
	return p.joinEverywhere(n, s)
}

func (p *Planner) joinLocally(n *algebra.Node, s sides) relation {
	joined := s.l.each(func(in *algebra.Node) *algebra.Node { return n.On(in, s.r[0].Node) })
	if s.r[0].spread == once || n.Kind == algebra.AsOf || n.Kind == algebra.AsOfLeft {
		return joined.pinned()
	}
	return joined
}

// joinEverywhere gives all of the right side to each task that has some of the left.
func (p *Planner) joinEverywhere(n *algebra.Node, s sides) (joined relation) {
	right := p.everywhere(s.r)
	for _, q := range s.l {
		if !p.attach(q, right) {
			// The right side comes of this very stage, so another has to go on from here.
			keys := algebra.Refs(q.Columns)
			if pairs := p.pairs(n, s); len(pairs) > 0 {
				keys = sideOf(pairs, leftOf)
			} else if len(keys) == 0 {
				keys = []*algebra.Expr{algebra.Text("0")}
			}
			q = p.shuffle(relation{q}, keys)[0]
		}
		joined = append(joined, q)
	}
	return joined.each(func(in *algebra.Node) *algebra.Node { return n.On(in, right) }).unordered()
}

func leftOf(pair algebra.Pair) *algebra.Expr  { return pair.Left }
func rightOf(pair algebra.Pair) *algebra.Expr { return pair.Right }

func sideOf(pairs []algebra.Pair, side func(algebra.Pair) *algebra.Expr) []*algebra.Expr {
	exprs := make([]*algebra.Expr, len(pairs))
	for i, pair := range pairs {
		exprs[i] = side(pair)
	}
	return exprs
}

// aligned returns the pairs by whose one side r is already shuffled, if it is.
func aligned(r relation, pairs []algebra.Pair, side func(algebra.Pair) *algebra.Expr) (by []algebra.Pair) {
	if len(r) > 1 {
		return nil
	}
	for _, equal := range r[0].keys {
		i := slices.IndexFunc(pairs, func(pair algebra.Pair) bool {
			return slices.ContainsFunc(equal, func(e *algebra.Expr) bool { return e.String() == side(pair).String() })
		})
		if i < 0 {
			return nil
		}
		by = append(by, pairs[i])
	}
	return by
}

// joinByKey brings rows that may match to the same task, and leaves a side where it is
// if it can.
func (p *Planner) joinByKey(n *algebra.Node, s sides, pairs []algebra.Pair) relation {
	byLeft, byRight := aligned(s.l, pairs, leftOf), aligned(s.r, pairs, rightOf)
	switch {
	case byLeft != nil && (byRight == nil || s.l.bytes() >= s.r.bytes()):
		pairs = byLeft
	case byRight != nil:
		pairs = byRight
	}
	move := func(r relation, side func(algebra.Pair) *algebra.Expr) part {
		return p.shuffle(r, sideOf(pairs, side))[0]
	}
	l, r := s.l[0], s.r[0]
	if !slices.Equal(pairs, byLeft) {
		l = move(s.l, leftOf)
	}
	if !slices.Equal(pairs, byRight) || l.home != nil && r.home != nil && l.home != r.home {
		r = move(s.r, rightOf)
	}
	if l.home != r.home && !p.attach(l, r.Node) {
		l = move(relation{l}, leftOf)
	}
	if l.home != r.home && !p.attach(r, l.Node) {
		r = move(relation{r}, rightOf)
	}

	joined := part{Node: n.On(l.Node, r.Node), spread: many, home: l.home, keys: l.keys, batches: math.Max(l.batches, r.batches)}
	if r.home != nil {
		joined.home = r.home
	}
	switch n.Kind {
	case algebra.Full:
		joined.keys = nil
	case algebra.Inner:
		joined.keys = make([][]*algebra.Expr, len(pairs))
		for i := range pairs {
			joined.keys[i] = slices.Concat(l.keys[i], r.keys[i])
		}
	}
	return relation{joined}
}

// markable reports whether a Mark is a plain IN.
func (p *Planner) markable(n *algebra.Node, s sides) bool {
	pairs := p.pairs(&algebra.Node{Where: n.Where}, s)
	if len(n.Where) != 1 || len(pairs) != 1 {
		return false
	}
	typ, err := p.Columns.TypeOf(pairs[0].Left)
	return err == nil && !algebra.Nested(typ)
}

// mark divides an IN whose right side is large. What else it must know of that side,
// whether it is empty and whether it has a NULL, is counted apart.
func (p *Planner) mark(n *algebra.Node, s sides) relation {
	pair, shared := algebra.Pairs(n.Where, s.l[0].Columns, s.r[0].Columns)[0], p.share(s.r)
	all, known := p.Columns.Define(algebra.Summary("count_star")), p.Columns.Define(algebra.Summary("count", pair.Right))
	counts := p.aggregate(shared[0].Grouped(nil, all, known), shared)

	found := p.Columns.New("BOOLEAN")
	exists := n.Giving(append(slices.Clone(s.l[0].Columns), found))
	exists.Where, exists.Defs = []*algebra.Expr{algebra.Compared(pair.Left, algebra.Same, pair.Right)}, []algebra.Def{{Column: found}}
	exists.Why = ", with NULLs counted apart"
	present := algebra.Make(algebra.IsNotNull, "", "(§ IS NOT NULL)", pair.Right)
	marked := p.join(exists, sides{s.l, shared.each(func(in *algebra.Node) *algebra.Node { return in.Keeping(present) })})

	mark := algebra.Make(algebra.Other, "", "CASE WHEN § THEN true WHEN § = 0 THEN false WHEN § IS NULL OR § < § THEN NULL ELSE false END",
		found.Ref(), all.Column.Ref(), pair.Left, known.Column.Ref(), all.Column.Ref())
	return p.join(exists.Joined(algebra.Inner, counts[0].Node), sides{marked, counts}).each(func(in *algebra.Node) *algebra.Node {
		return in.Adding(algebra.Extend, algebra.Def{Column: n.Defs[0].Column, Expr: mark}).Giving(n.Columns)
	})
}
