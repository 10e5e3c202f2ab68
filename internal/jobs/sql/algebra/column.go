package algebra

import (
	"fmt"
	"strings"
)

// A Column is one value of each row. Its name is unique in a script, so SQL about it
// needs no qualifiers.
type Column struct {
	id    int
	Label string // for people; it may be empty
	Type  string // empty until Columns.Resolve is asked for it
	Field int    // for a table's, which of those it is
	Stats

	like   *Expr // has its type
	summed bool  // it comes of an aggregate
}

// Stats are estimates about a column's values before any filter.
type Stats struct {
	Distinct float64 // 0 if it is unknown
	Min, Max float64
	Ranged   bool
	Width    float64 // 0 if it is unknown
	Origin   *Table  // from which they come unchanged, if any
}

func (c *Column) String() string { return fmt.Sprint("c", c.id) }

// Columns makes a script's columns.
type Columns struct {
	// Describe returns the types of a query's columns.
	Describe func(query string) ([]string, error)
	// Known remembers the types of expressions, and may outlast the script.
	Known map[string]string
	made  int
}

// New returns a column of a type.
func (m *Columns) New(typ string) *Column {
	m.made++
	return &Column{id: m.made, Type: typ}
}

// Like returns a column for the values of e.
func (m *Columns) Like(e *Expr) *Column {
	c := m.New("")
	c.like = e
	c.summed = e.Has(func(part *Expr) bool { return part.Kind == Aggregated || part.Kind == Reference && part.Column.summed })
	inner := e
	if e.Kind == Cast {
		c.Type, inner = e.Name, e.Args[0]
	}
	switch {
	case e.Kind == Reference:
		c.Label, c.Type, c.Stats = e.Column.Label, e.Column.Type, e.Column.Stats
	case inner.Kind == Reference:
		c.Label, c.Distinct, c.Origin = inner.Column.Label, inner.Column.Distinct, inner.Column.Origin
	case e.Kind == Aggregated, e.Kind == Windowed, e.Kind == Unnested, Volatile(e):
	default:
		c.Distinct = 1
		for _, used := range Uses(e) {
			c.Distinct *= used.Distinct
		}
	}
	return c
}

// Define returns a new column with its expression.
func (m *Columns) Define(e *Expr) Def { return Def{Column: m.Like(e), Expr: e} }

// Copy returns new columns that are like those.
func (m *Columns) Copy(columns []*Column) []*Column {
	copies := make([]*Column, len(columns))
	for i, c := range columns {
		copies[i] = m.Like(c.Ref())
	}
	return copies
}

// Resolve gives columns their types.
func (m *Columns) Resolve(columns ...*Column) error {
	var unknown []*Column
	var likes []*Expr
	for _, c := range columns {
		if c.Type == "" {
			unknown, likes = append(unknown, c), append(likes, c.like)
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	if err := m.Resolve(Uses(likes...)...); err != nil {
		return err
	}
	var asked []*Column
	var probes []string
	for _, c := range unknown {
		switch {
		case c.Type != "":
		case c.like.Kind == Reference:
			c.Type = c.like.Column.Type
		case m.Known[signature(c.like)] != "":
			c.Type = m.Known[signature(c.like)]
		default:
			asked, probes = append(asked, c), append(probes, "(SELECT "+c.like.String()+" FROM ("+Nulls(Uses(c.like))+"))")
		}
	}
	if len(asked) == 0 {
		return nil
	}
	types, err := m.Describe("SELECT " + strings.Join(probes, ", "))
	for i, typ := range types {
		asked[i].Type, m.Known[signature(asked[i].like)] = typ, typ
	}
	return err
}

// signature is all that an expression's type depends on.
func signature(e *Expr) string {
	return e.Rewrite(func(part *Expr) *Expr {
		if part.Kind == Cast && !part.Within(nil) {
			return Text("?::" + part.Name)
		}
		return nil
	}).Format(func(c *Column) string { return "?::" + c.Type })
}

// TypeOf returns the type of e.
func (m *Columns) TypeOf(e *Expr) (string, error) {
	c := m.Like(e)
	err := m.Resolve(c)
	return c.Type, err
}

// Nulls returns a query for one row of NULLs, in columns that have their types.
func Nulls(columns []*Column) string {
	items := make([]string, len(columns))
	for i, c := range columns {
		items[i] = "CAST(NULL AS " + c.Type + ") AS " + c.String()
	}
	return "SELECT " + SelectList(items)
}

// SelectList joins items. Rows of no columns are given one, since SQL has no others.
func SelectList(items []string) string {
	if len(items) == 0 {
		return "true AS present"
	}
	return strings.Join(items, ", ")
}

// Unknown is Copy for columns that will have other values.
func (m *Columns) Unknown(columns []*Column) []*Column {
	copies := m.Copy(columns)
	for _, c := range copies {
		c.Stats = Stats{Width: c.Width}
	}
	return copies
}

// Share returns n as rows to use more than once.
func (m *Columns) Share(n *Node) *Shared {
	m.made++
	return &Shared{Name: fmt.Sprint("shared_", m.made), Node: n}
}

// Union returns the rows of all inputs, in new columns.
func (m *Columns) Union(inputs ...*Node) *Node {
	n := &Node{Op: Union, Inputs: inputs, Columns: m.Copy(inputs[0].Columns)}
	for i, in := range inputs {
		n.Maps = append(n.Maps, in.Columns)
		for j, c := range n.Columns {
			other := in.Columns[j]
			switch {
			case i == 0:
			case other.Distinct == 0 || c.Distinct == 0:
				c.Distinct = 0
			case other.Origin == nil && c.Origin == nil:
				c.Distinct += other.Distinct
			default:
				c.Distinct = max(c.Distinct, other.Distinct)
			}
			c.Ranged = c.Ranged && other.Ranged
			c.Min, c.Max = min(c.Min, other.Min), max(c.Max, other.Max)
		}
	}
	return n
}
