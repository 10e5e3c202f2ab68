package tree

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/script"
)

// Functions says which of DuckDB's functions need care, by name.
type Functions struct {
	Aggregate, Volatile map[string]bool
}

// Config is what a plan's names stand for.
type Config struct {
	Columns   *algebra.Columns
	Functions Functions
	// Table returns the rows of a table, in new columns each time.
	Table func(name string) *algebra.Node
}

// Build returns the algebra of sql, which DuckDB has written for a plan, and whose
// tree is given. An error of the type algebra.Unsupported leaves it to Narrow.
func Build(cfg Config, sql string, tree []byte) (*algebra.Node, error) {
	root, err := decode(tree)
	if err != nil {
		return nil, err
	}
	b, err := newBuilder(cfg, sql)
	if err != nil {
		return nil, err
	}
	return b.query(root, nil), b.err
}

// A builder carries on after an error, with whatever keeps it going.
type builder struct {
	Config
	sql    string
	tokens []script.Token
	err    error

	depth      int // of lambdas
	recursing  bool
	partitions map[*algebra.Expr][]*algebra.Expr // of each window
}

func newBuilder(cfg Config, sql string) (*builder, error) {
	tokens, err := script.NewText("plan", sql).Tokens()
	if err != nil {
		return nil, unsupported("its plan cannot be read: %v", err)
	}
	return &builder{Config: cfg, sql: sql, tokens: tokens, partitions: map[*algebra.Expr][]*algebra.Expr{}}, nil
}

func (b *builder) refuse(format string, args ...any) {
	if b.err == nil {
		b.err = unsupported(format, args...)
	}
}

// named has the queries that WITH has named. Each gives its rows in new columns.
type named map[string]func() *algebra.Node

// query returns a node whose columns are exactly those of q, all different.
func (b *builder) query(q *part, outer named) *algebra.Node {
	with := named{}
	maps.Copy(with, outer)
	for _, cte := range q.CTEs.Map {
		if b.recursing {
			b.refuse("its recursive step has a subquery that needs a table of its own")
		}
		shared := b.Columns.Share(b.query(cte.Value.Query, with))
		columns := shared.Node.Columns
		with[cte.Key] = func() *algebra.Node { return shared.Use(columns, b.Columns.Copy(columns)) }
	}
	switch {
	case q.Type == "SELECT_NODE":
		return b.selection(q, with)
	case len(q.Modifiers) > 0:
	case q.Type == "SET_OPERATION_NODE":
		return b.setOperation(q, with)
	case q.Type == "RECURSIVE_CTE_NODE":
		return b.recursion(q, with)
	}
	b.refuse("it has a query of the kind %s", q.Type)
	return oneRow()
}

func oneRow() *algebra.Node {
	return &algebra.Node{Op: algebra.Literal, SQL: algebra.Text("(SELECT true AS present)"), Count: 1}
}

func (b *builder) setOperation(q *part, with named) *algebra.Node {
	inputs := make([]*algebra.Node, len(q.Children))
	for i, child := range q.Children {
		if inputs[i] = b.query(child, with); b.err != nil {
			return oneRow()
		}
	}
	kind, known := map[string]algebra.JoinKind{"INTERSECT": algebra.Semi, "EXCEPT": algebra.Anti}[q.SetOp]
	switch {
	case q.SetOp == "UNION" && q.SetOpAll:
		return b.Columns.Union(inputs...)
	case q.SetOp == "UNION":
		all := b.Columns.Union(inputs...)
		return all.Grouped(all.Columns)
	case !known || len(inputs) != 2:
		b.refuse("it has a set operation of the kind %s", q.SetOp)
		return oneRow()
	}
	left, right := inputs[0], inputs[1]
	if q.SetOpAll {
		left, right = b.numbered(left), b.numbered(right)
	} else {
		left = left.Grouped(left.Columns)
	}
	conditions := make([]*algebra.Expr, len(left.Columns))
	for i, c := range left.Columns {
		conditions[i] = algebra.Compared(c.Ref(), algebra.Same, right.Columns[i].Ref())
	}
	return left.Joined(kind, right, conditions...).Giving(inputs[0].Columns)
}

// numbered tells equal rows apart.
func (b *builder) numbered(n *algebra.Node) *algebra.Node {
	number := algebra.Enclose(algebra.Windowed, "row_number", "row_number() OVER (PARTITION BY ", ", ", ")", algebra.Refs(n.Columns)...)
	return n.Adding(algebra.Window, algebra.Def{Column: b.Columns.New("BIGINT"), Expr: number, Keys: n.Columns})
}

func (b *builder) recursion(q *part, with named) *algebra.Node {
	if len(q.Keys) > 0 {
		b.refuse("its recursion has USING KEY")
	}
	anchor := b.query(q.Left, with)
	n := &algebra.Node{Op: algebra.Recursive, Columns: b.Columns.Unknown(anchor.Columns), All: q.UnionAll, Shared: b.Columns.Share(nil)}
	with[q.CTEName] = func() *algebra.Node {
		return &algebra.Node{Op: algebra.Recur, Shared: n.Shared, Columns: b.Columns.Copy(n.Columns)}
	}
	was := b.recursing
	b.recursing = true
	step := b.query(q.Right, with)
	b.recursing = was
	n.Inputs, n.Maps = []*algebra.Node{anchor, step}, [][]*algebra.Column{anchor.Columns, step.Columns}
	return n
}

// A selection is one SELECT that is being built.
type selection struct {
	*builder
	node *algebra.Node
}

// columns returns a column for each expression, adding those that node lacks. With
// apart, none is there twice.
func (s *selection) columns(exprs []*algebra.Expr, apart bool) (columns []*algebra.Column) {
	var defs []algebra.Def
	for _, e := range exprs {
		c := e.Column
		if c == nil || apart && slices.Contains(columns, c) {
			defs = append(defs, s.Columns.Define(e))
			c = defs[len(defs)-1].Column
		}
		if !slices.Contains(columns, c) {
			columns = append(columns, c)
		}
	}
	s.node = s.node.Adding(algebra.Extend, defs...)
	return columns
}

// extract replaces in each list the parts of the kinds by new columns, which it
// returns with those parts. Any that known has a column for become that.
func (s *selection) extract(lists []*[]*algebra.Expr, known map[string]*algebra.Column, kinds ...algebra.Kind) (defs []algebra.Def) {
	for _, list := range lists {
		for i, e := range *list {
			if len(known) == 0 && !e.Has(func(part *algebra.Expr) bool { return slices.Contains(kinds, part.Kind) }) {
				continue
			}
			(*list)[i] = e.Rewrite(func(part *algebra.Expr) *algebra.Expr {
				if c := known[part.String()]; c != nil {
					return c.Ref()
				}
				if !slices.Contains(kinds, part.Kind) {
					return nil
				}
				defs = append(defs, s.Columns.Define(part))
				return defs[len(defs)-1].Column.Ref()
			})
		}
	}
	return defs
}

func (b *builder) selection(q *part, with named) *algebra.Node {
	s := &selection{builder: b}
	var names scope
	s.node, names = b.relation(q.From, with)
	if len(q.Select) == 1 && q.Select[0].Class == "STAR" && q.From.Type == "EXPRESSION_LIST" {
		return s.node
	}
	if q.Sample != nil {
		s.sample(q.Sample)
	}
	s.node = s.node.Keeping(conjuncts(b.optional(q.Where, names))...)

	outputs, having, qualify := b.exprs(q.Select, names), b.optional(q.Having, names), b.optional(q.Qualify, names)
	var order, targets []*algebra.Expr
	for _, m := range q.Modifiers {
		order, targets = append(order, b.order(m.Orders, names)...), append(targets, b.exprs(m.Targets, names)...)
	}
	later := []*[]*algebra.Expr{&outputs, &qualify, &order, &targets}
	s.aggregate(q, names, append(later, &having))
	s.node = s.node.Keeping(conjuncts(having)...)
	s.windows(s.extract(later, nil, algebra.Windowed))
	s.node = s.node.Keeping(conjuncts(qualify)...)
	s.node = s.node.Adding(algebra.Unnest, s.extract(later, nil, algebra.Unnested)...)

	columns := s.columns(outputs, true)
	for _, m := range q.Modifiers {
		n := &algebra.Node{Op: algebra.Sort, Order: order}
		switch m.Type {
		case "DISTINCT_MODIFIER":
			if n.Op, n.Keys = algebra.Distinct, s.columns(targets, false); len(targets) == 0 {
				n.Keys = columns
			}
		case "LIMIT_MODIFIER":
			n = s.limit(m)
		case "ORDER_MODIFIER":
		default:
			b.refuse("it has a clause of the kind %s", m.Type)
		}
		s.node = n.On(s.node).Giving(s.node.Columns)
	}
	return s.node.Giving(columns)
}

func conjuncts(conditions []*algebra.Expr) []*algebra.Expr {
	return algebra.Enclose(algebra.And, "", "", "", "", conditions...).Conjuncts()
}

func (s *selection) aggregate(q *part, names scope, later []*[]*algebra.Expr) {
	groups, known := s.exprs(q.Groups, names), map[string]*algebra.Column{}
	keys := s.columns(groups, true)
	for i, e := range groups {
		known[e.String()] = keys[i]
	}
	defs := s.extract(later, known, algebra.Aggregated, algebra.Grouping)
	if len(keys)+len(defs)+len(q.Sets) == 0 {
		return
	}
	for i, d := range defs {
		if d.Expr.Kind == algebra.Grouping {
			args := d.Expr.Args
			s.extract([]*[]*algebra.Expr{&args}, known)
			defs[i].Column.Type = "BIGINT"
		}
	}
	if s.node = s.node.Grouped(keys, defs...); len(q.Sets) > 1 || len(q.Sets) == 1 && len(q.Sets[0]) < len(keys) {
		s.node.Sets = q.Sets
	}
}

func (s *selection) windows(defs []algebra.Def) {
	for i, d := range defs {
		keys, known := s.partitions[d.Expr]
		if !known {
			s.refuse("it has a window over an aggregate")
		}
		defs[i].Keys = s.columns(keys, false)
	}
	s.node = s.node.Adding(algebra.Window, defs...)
}

func (s *selection) limit(m *part) *algebra.Node {
	if slices.ContainsFunc([]*part{m.Limit, m.Offset}, func(p *part) bool { return p != nil && p.Class == "SUBQUERY" }) {
		s.refuse("its LIMIT or OFFSET is a subquery")
	}
	count, offset := s.optional(m.Limit, nil), s.optional(m.Offset, nil)
	number := func(given []*algebra.Expr, otherwise int64) (int64, bool) {
		if len(given) == 0 {
			return otherwise, true
		} else if e := given[0]; e.Kind != algebra.Cast || e.Args[0].Kind != algebra.Constant {
			return 0, false
		}
		n, err := strconv.ParseInt(given[0].Args[0].Name, 10, 62)
		return n, err == nil
	}
	n := &algebra.Node{Op: algebra.Limit}
	var plainCount, plainOffset bool
	n.Count, plainCount = number(count, -1)
	if n.Offset, plainOffset = number(offset, 0); plainCount && plainOffset && m.LimitType != "PERCENTAGE" {
		return n
	}
	sql := phrase{algebra.Text("")}
	if sql.list("(", count, ")"); len(count) == 0 {
		sql.say("ALL")
	} else if m.LimitType == "PERCENTAGE" {
		sql.say(" %")
	}
	sql.list(" OFFSET ", offset, "")
	return &algebra.Node{Op: algebra.Slice, SQL: sql.Expr}
}

func (s *selection) sample(of *sample) {
	unit, seed := "ROWS", ""
	if of.Percentage {
		unit = "PERCENT"
	}
	if of.Repeatable {
		seed = fmt.Sprint(", ", of.Seed)
	}
	s.node = &algebra.Node{
		Op: algebra.Sample, Inputs: []*algebra.Node{s.node}, Columns: s.node.Columns,
		SQL: algebra.Text(fmt.Sprintf("%s %s (%s%s)", of.Size.Value, unit, of.Method, seed)), Partial: of.Percentage && !of.Repeatable && of.Method != "Reservoir",
	}
}
