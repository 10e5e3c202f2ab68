// Package split divides queries into the stages of a job. It works from the leaves up,
// and keeps each operator in the tasks that already have its input for as long as that
// is sure to give the same rows.
package split

import (
	"math"
	"regexp"
	"slices"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
)

// Sizes, in multiples of Config.Unit.
const (
	taskUnits      = 2   // the least that is worth a task
	gatherUnits    = 4   // the most that is gathered by choice, or computed by each task for itself
	batchUnits     = 64  // the most that a task fetches before it runs its program
	broadcastUnits = 128 // the most that is sent to every task by choice
)

// slicesPerBatch lets tasks that start at different times still share evenly.
const slicesPerBatch = 8

// Config is what a Planner works with.
type Config struct {
	Columns *algebra.Columns
	Width   int   // how many tasks could run at once
	Memory  int64 // of each
	// Unit is the size up to which a table is read whole. Other sizes follow from it.
	Unit int64
}

// A Planner makes one job of all the queries that it is given.
type Planner struct {
	Config
	settings  map[string]string
	shared    map[*algebra.Shared]relation
	fragments []*fragment
	err       error // after which it carries on, to no purpose
}

// New returns a planner with no queries.
func New(cfg Config) *Planner {
	return &Planner{Config: cfg, shared: map[*algebra.Shared]relation{}}
}

func (p *Planner) units(n float64) float64 { return n * float64(p.Unit) }

func (p *Planner) check(err error) {
	if p.err == nil {
		p.err = err
	}
}

// A spread says which tasks compute some rows.
type spread int

const (
	anywhere spread = iota // any task can, all of them, and each gets the same
	once                   // one task must
	many                   // the tasks of one stage do, each some
)

// A part is rows that are computed in one stage.
type part struct {
	*algebra.Node
	spread spread
	home   *fragment // nil while it may still become part of any
	// Rows are with the task that the hash of some values chooses. For each of those,
	// keys has expressions that are equal to it.
	keys    [][]*algebra.Expr
	ordered bool    // each task's rows are in order, and come before the next one's
	batches float64 // how often its stage's program will run, in all
}

// A relation is the rows of all its parts, which have the same columns.
type relation []part

func floating(n *algebra.Node, s spread) relation {
	return relation{{Node: n, spread: s, batches: 1}}
}

func (r relation) floats() bool { return len(r) == 1 && r[0].spread != many && r[0].home == nil }

func (r relation) sum(of func(part) float64) (total float64) {
	for _, q := range r {
		total += of(q)
	}
	return total
}

func (r relation) rows() float64    { return r.sum(func(q part) float64 { return q.Rows() }) }
func (r relation) bytes() float64   { return r.sum(func(q part) float64 { return q.Bytes() }) }
func (r relation) batches() float64 { return r.sum(func(q part) float64 { return q.batches }) }

// each applies an operator to each part by itself.
func (r relation) each(apply func(*algebra.Node) *algebra.Node) relation {
	r = slices.Clone(r)
	for i, q := range r {
		if r[i].Node = apply(q.Node); r[i].Node != q.Node && algebra.Volatile(r[i].Exprs()...) {
			r[i].spread = max(q.spread, once)
		}
	}
	return r
}

func (r relation) then(n *algebra.Node) relation {
	return r.each(func(in *algebra.Node) *algebra.Node { return n.On(in) })
}

// inOrder reports whether the rows have an order, in which the parts follow each other.
func (r relation) inOrder() bool {
	return !slices.ContainsFunc(r, func(q part) bool { return q.spread == many && !q.ordered })
}

// sorted reports whether some rows have been sorted over several tasks.
func (r relation) sorted() bool {
	return slices.ContainsFunc(r, func(q part) bool { return q.ordered })
}

// unordered is for the result of an operator that does not keep the order of rows.
func (r relation) unordered() relation {
	r = slices.Clone(r)
	for i := range r {
		r[i].ordered = false
	}
	return r
}

// pinned is for a result that might not be the same twice.
func (r relation) pinned() relation {
	r = slices.Clone(r)
	for i := range r {
		r[i].spread = max(r[i].spread, once)
	}
	return r
}

// renamed applies an operator that makes the columns from into those that it has.
func (r relation) renamed(from []*algebra.Column, apply func(*algebra.Node) *algebra.Node) relation {
	r = r.each(apply)
	for i, q := range r {
		r[i].keys = make([][]*algebra.Expr, len(q.keys))
		for position, equal := range q.keys {
			for j, c := range from {
				if slices.ContainsFunc(equal, func(e *algebra.Expr) bool { return e.Column == c }) {
					r[i].keys[position] = append(r[i].keys[position], q.Columns[j].Ref())
				}
			}
		}
	}
	return r
}

// together reports whether rows that agree in the columns are in the same task.
func (r relation) together(columns []*algebra.Column) bool {
	if len(r) > 1 || r[0].spread != many {
		return len(r) == 1
	}
	return len(r[0].keys) > 0 && !slices.ContainsFunc(r[0].keys, func(equal []*algebra.Expr) bool {
		return !slices.ContainsFunc(equal, func(e *algebra.Expr) bool { return slices.Contains(columns, e.Column) })
	})
}

func (p *Planner) plan(n *algebra.Node) relation {
	switch n.Op {
	case algebra.Scan:
		return p.scan(n)
	case algebra.Literal:
		if algebra.Volatile(n.SQL) {
			return floating(n, once)
		}
		return floating(n, anywhere)
	case algebra.Join:
		return p.planJoin(n)
	case algebra.Union:
		return p.union(n)
	case algebra.Use:
		return p.use(n)
	case algebra.Recursive:
		return floating(p.recursion(n), once)
	case algebra.Verbatim:
		return p.verbatim(n)
	case algebra.Window:
		if slices.ContainsFunc(n.Defs, positional) {
			return p.window(n, p.inFileOrder(n.Inputs[0], "a window with no PARTITION BY or ORDER BY takes rows in the order of their files"))
		}
	}
	switch in := p.plan(n.Inputs[0]); n.Op {
	case algebra.Aggregate:
		return p.aggregate(n, in)
	case algebra.Window:
		return p.window(n, in)
	case algebra.Distinct:
		return p.distinct(n, in)
	case algebra.Sort:
		return p.sort(n, in)
	case algebra.Limit:
		return p.limit(n, in)
	case algebra.Sample:
		if !n.Partial {
			in = p.gather(in, "a sample of a fixed size or seed is drawn from all rows")
		}
		return in.then(n).pinned()
	case algebra.Slice:
		return p.gather(in, "its LIMIT depends on all rows").then(n).pinned()
	default:
		return in.then(n)
	}
}

// A stream is a scan's share-out among tasks.
type stream struct {
	tasks        int
	batch, slice int64
}

// volume returns the bytes of a scan's files, and about how many of them it fetches.
func volume(scan *algebra.Node) (stored, fetched float64) {
	for _, f := range scan.Table.Files {
		stored += float64(f.Size)
	}
	if !scan.Table.Columnar() {
		return stored, stored
	}
	for _, c := range scan.Columns {
		fetched += scan.Table.Columns[c.Field].Bytes * scan.Table.Share
	}
	return stored, min(fetched, stored)
}

// effort is the work in a scan, in bytes. However well a row is compressed, it costs something.
func effort(scan *algebra.Node) float64 {
	const perRow = 8
	_, fetched := volume(scan)
	return max(fetched, scan.Rows()*perRow) + float64(max(len(scan.Table.Files)-1, 0))*input.OpenCost
}

func (p *Planner) scan(n *algebra.Node) relation {
	work, files := effort(n), n.Table.Files
	switch {
	case work <= p.units(1) || len(files) == 0:
		return floating(n, anywhere)
	case len(files) == 1 && !n.Table.Divisible(files[0]):
		return floating(n, once)
	}
	stored, _ := volume(n)
	tasks := min(max(math.Ceil(work/p.units(taskUnits)), 2), float64(p.Width))
	batches := max(math.Ceil(work/p.units(batchUnits)/tasks), 1) * tasks
	slice := int64(max(math.Ceil(stored/batches/slicesPerBatch), 1))
	n = n.On()
	n.Channel = &stream{int(tasks), slice * slicesPerBatch, slice}
	return relation{{Node: n, spread: many, batches: batches}}
}

func (p *Planner) union(n *algebra.Node) (r relation) {
	var rest *algebra.Node // the last part, while it is of inputs that no stage has claimed
	for i, in := range n.Inputs {
		planned := p.plan(in)
		if !planned.floats() {
			rest, r = nil, append(r, planned.renamed(n.Maps[i], func(in *algebra.Node) *algebra.Node { return in.Renamed(n.Maps[i], n.Columns) })...)
			continue
		}
		if rest == nil {
			rest = &algebra.Node{Op: algebra.Union, Columns: n.Columns}
			r = append(r, floating(rest, anywhere)...)
		}
		last := &r[len(r)-1]
		rest.Inputs, rest.Maps, last.spread = append(rest.Inputs, planned[0].Node), append(rest.Maps, n.Maps[i]), max(last.spread, planned[0].spread)
	}
	return r
}

// share has r computed once. What it returns is for used.
func (p *Planner) share(r relation) relation {
	if r.floats() && r[0].spread == once {
		return p.share(p.broadcast(r))
	}
	r = slices.Clone(r)
	for i, q := range r {
		if !relation.floats(r) && q.home == nil {
			r[i].home = p.newFragment()
		}
		p.attach(r[i], q.Node)
		s := p.Columns.Share(q.Node)
		s.Settings, r[i].Node = p.settings, s.Use(q.Columns, q.Columns)
	}
	return r
}

// used returns the columns from of a shared relation as the columns to.
func (r relation) used(from, to []*algebra.Column) relation {
	return r.renamed(from, func(in *algebra.Node) *algebra.Node { return in.Shared.Use(from, to) })
}

func (p *Planner) use(n *algebra.Node) relation {
	if p.shared[n.Shared] == nil {
		outer := p.settings
		if n.Shared.Settings != nil {
			p.settings = n.Shared.Settings
		}
		p.shared[n.Shared] = p.share(p.plan(n.Shared.Node))
		p.settings = outer
	}
	return p.shared[n.Shared].used(n.Maps[0], n.Columns)
}

// recursion returns n for one task, with all that is the same in each round computed beforehand.
func (p *Planner) recursion(n *algebra.Node) *algebra.Node {
	if n.Op != algebra.Recursive && !n.Has(func(below *algebra.Node) bool { return below.Op == algebra.Recur }) {
		r := p.plan(n)
		if r.floats() && r[0].spread == once { // or each round might see other rows
			r = p.broadcast(r)
		}
		return p.gather(r, "each round of a recursive query needs the last")[0].Node
	}
	inputs := make([]*algebra.Node, len(n.Inputs))
	for i, in := range n.Inputs {
		inputs[i] = p.recursion(in)
	}
	return n.On(inputs...)
}

// byPosition matches every query that goes by the order of rows in files, and some others.
var byPosition = regexp.MustCompile(`(?i)\bPOSITIONAL\b|\bOVER\s*\(\s*\)`)

func (p *Planner) verbatim(n *algebra.Node) relation {
	inputs := make([]*algebra.Node, len(n.Inputs))
	ordered := byPosition.MatchString(n.SQL.String()) || slices.ContainsFunc(n.Views, func(v algebra.View) bool { return byPosition.MatchString(v.Query) })
	for i, in := range n.Inputs {
		unit := p.Unit
		if ordered || slices.ContainsFunc(in.Columns, func(c *algebra.Column) bool { _, err := algebra.Stored(c.Type); return err != nil }) {
			p.Unit = math.MaxInt64 // so that the task reads it itself
		}
		inputs[i], p.Unit = p.gather(p.plan(in), n.Why)[0].Node, unit
	}
	// Its views have the names of tables, so no other may be in its stage.
	q := part{Node: n.On(inputs...), spread: once, home: p.newFragment(), batches: 1}
	q.home.explain(n.Why)
	p.attach(q, q.Node)
	return relation{q}
}
