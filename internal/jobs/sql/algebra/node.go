// Package algebra owns queries as trees of operators: what they are, how large their
// results may be, how to improve them, and how to write them as SQL again.
package algebra

import (
	"slices"

	"github.com/fallow/fallow/internal/jobs/sql/source"
)

// An Op is what a Node does.
type Op int

// The operators, with the fields that each has beside Inputs and Columns.
const (
	Scan      Op = iota // Table
	Literal             // SQL is something to follow FROM that needs no input
	Filter              // Where
	Extend              // Defs are added to each row
	Unnest              // Defs
	Lateral             // SQL is a call of a table function on each row
	Join                // Kind, Where, and in Defs any mark
	Aggregate           // Keys, Sets, Defs
	Window              // Defs
	Distinct            // the first row for each of Keys, by Order
	Sort                // Order
	Limit               // Count, Offset, Order
	Sample              // SQL follows USING SAMPLE
	Slice               // SQL follows LIMIT, for one that is no plain count
	Union               // Maps has, for each input, what becomes of Columns
	Use                 // Shared, Maps
	Recursive           // an anchor and a step; Maps, All, and Shared to name it
	Recur               // within a step, what the last round of Shared gave
	Verbatim            // SQL is a user's own query; Views
	Receive             // rows from another stage, by way of Channel
)

// A JoinKind is the SQL between a join's sides.
type JoinKind string

// The joins.
const (
	Inner      JoinKind = "JOIN"
	Left       JoinKind = "LEFT JOIN"
	Full       JoinKind = "FULL JOIN"
	Semi       JoinKind = "SEMI JOIN"
	Anti       JoinKind = "ANTI JOIN"
	Mark       JoinKind = "JOIN BY (TYPE MARK)"   // adds whether a row has a match, as IN would say
	Single     JoinKind = "JOIN BY (TYPE SINGLE)" // is Left, but a second match is an error
	AsOf       JoinKind = "ASOF JOIN"
	AsOfLeft   JoinKind = "ASOF LEFT JOIN"
	Positional JoinKind = "POSITIONAL JOIN"
)

// Tests reports whether the right side only decides about rows of the left.
func (k JoinKind) Tests() bool { return k == Semi || k == Anti || k == Mark }

// A Node is an operator and all that is below it.
type Node struct {
	Op      Op
	Inputs  []*Node
	Columns []*Column

	Table         *Table
	SQL           *Expr
	Where         []*Expr // all must hold
	Defs          []Def
	Kind          JoinKind
	Keys          []*Column
	Sets          [][]int // of Keys, if there are grouping sets
	Order         []*Expr
	Count, Offset int64 // Count is negative for all
	Maps          [][]*Column
	Shared        *Shared
	All           bool
	Partial       bool // a Sample that may be taken of each part by itself
	Views         []View
	Why           string // it is Verbatim, or what a Join is for that the query does not have
	Channel       any

	rows float64 // 0 until it is estimated
}

// A Def is a column and how it is computed.
type Def struct {
	Column *Column
	Expr   *Expr
	Keys   []*Column // a window's PARTITION BY
}

// A Table is files to scan.
type Table struct {
	Name string
	*source.Table
	Files []source.File // that may have wanted rows
	Share float64       // how much of all its files those are
}

// A Shared is rows that are computed once, however many nodes use them.
type Shared struct {
	Name string // an identifier
	Node *Node
	// Settings are set if it must be computed under other ones than its users are.
	Settings map[string]string
}

// A View is a name that a Verbatim query needs. It stands for the next input, or for
// a query.
type View struct {
	Name    string
	Columns []string
	Values  []*Expr
	Query   string
}

// On returns a copy of n with other inputs.
func (n *Node) On(inputs ...*Node) *Node {
	other := *n
	other.Inputs, other.rows = inputs, 0
	return &other
}

// Giving returns a copy of n that has other columns, all of which it can give.
func (n *Node) Giving(columns []*Column) *Node {
	other := *n
	switch other.Columns = columns; {
	case slices.Equal(columns, n.Columns):
	case n.Op == Recursive, n.Op == Recur, n.Op == Verbatim:
		return &Node{Op: Extend, Inputs: []*Node{n}, Columns: columns}
	case len(n.Maps) > 0:
		other.Maps = make([][]*Column, len(n.Maps))
		for i, from := range n.Maps {
			for _, c := range columns {
				other.Maps[i] = append(other.Maps[i], from[slices.Index(n.Columns, c)])
			}
		}
	}
	return &other
}

// Defined returns the columns of defs.
func Defined(defs []Def) []*Column {
	columns := make([]*Column, len(defs))
	for i, d := range defs {
		columns[i] = d.Column
	}
	return columns
}

// Exprs returns every expression of n's own.
func (n *Node) Exprs() []*Expr {
	exprs := slices.Concat(n.Where, n.Order, Refs(n.Keys))
	for _, d := range n.Defs {
		if exprs = append(exprs, Refs(d.Keys)...); d.Expr != nil {
			exprs = append(exprs, d.Expr)
		}
	}
	for _, v := range n.Views {
		exprs = append(exprs, v.Values...)
	}
	if n.SQL != nil {
		exprs = append(exprs, n.SQL)
	}
	return exprs
}

// Has reports whether n or any node below it is as test wants. It does not look into
// what is shared.
func (n *Node) Has(test func(*Node) bool) bool {
	return test(n) || slices.ContainsFunc(n.Inputs, func(in *Node) bool { return in.Has(test) })
}

// Keeping returns the rows of n for which all conditions hold.
func (n *Node) Keeping(conditions ...*Expr) *Node {
	switch {
	case len(conditions) == 0:
		return n
	case n.Op == Filter && !Volatile(slices.Concat(n.Where, conditions)...):
		return &Node{Op: Filter, Inputs: n.Inputs, Columns: n.Columns, Where: slices.Concat(n.Where, conditions)}
	}
	return &Node{Op: Filter, Inputs: []*Node{n}, Columns: n.Columns, Where: conditions}
}

// Adding returns n with more columns, by an Extend, a Window or an Unnest.
func (n *Node) Adding(op Op, defs ...Def) *Node {
	if len(defs) == 0 {
		return n
	}
	return &Node{Op: op, Inputs: []*Node{n}, Columns: slices.Concat(n.Columns, Defined(defs)), Defs: defs}
}

// Grouped returns an Aggregate of n.
func (n *Node) Grouped(keys []*Column, defs ...Def) *Node {
	return &Node{Op: Aggregate, Inputs: []*Node{n}, Columns: slices.Concat(keys, Defined(defs)), Keys: keys, Defs: defs}
}

// Joined returns a join of n with right, which is not a Mark.
func (n *Node) Joined(kind JoinKind, right *Node, conditions ...*Expr) *Node {
	j := &Node{Op: Join, Kind: kind, Inputs: []*Node{n, right}, Columns: n.Columns, Where: conditions}
	if !kind.Tests() {
		j.Columns = slices.Concat(n.Columns, right.Columns)
	}
	return j
}

// Renamed returns the columns from of n as the columns to.
func (n *Node) Renamed(from, to []*Column) *Node {
	return &Node{Op: Union, Inputs: []*Node{n}, Columns: to, Maps: [][]*Column{from}}
}

// Use returns the columns from of s as the columns to.
func (s *Shared) Use(from, to []*Column) *Node {
	return &Node{Op: Use, Shared: s, Columns: to, Maps: [][]*Column{from}}
}

// Received returns a node for about so many rows that come through a channel.
func Received(channel any, columns []*Column, rows float64) *Node {
	return &Node{Op: Receive, Channel: channel, Columns: columns, rows: max(rows, 1)}
}

// A rewriter applies a change to trees from their leaves up, and to what they share once.
type rewriter struct {
	change func(*Node) *Node
	seen   map[*Shared]bool
}

// Rewrite replaces each node of the trees, from the leaves up, with what change makes of it.
func Rewrite(roots []*Node, change func(*Node) *Node) {
	r := rewriter{change, map[*Shared]bool{}}
	for i, root := range roots {
		roots[i] = r.visit(root)
	}
}

func (r rewriter) visit(n *Node) *Node {
	if n.Op == Receive {
		return n // with its estimate
	}
	if n.Op == Use && !r.seen[n.Shared] {
		r.seen[n.Shared] = true
		n.Shared.Node = r.visit(n.Shared.Node)
	}
	inputs := make([]*Node, len(n.Inputs))
	for i, in := range n.Inputs {
		inputs[i] = r.visit(in)
	}
	return r.change(n.On(inputs...))
}
