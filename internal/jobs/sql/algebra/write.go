package algebra

import (
	"fmt"
	"strings"
)

// A Writer turns trees into SQL.
type Writer struct {
	// Leaf returns a query for a Scan, a Receive or a Verbatim, or the name of the
	// table for a Use. A scan may leave out rows that fail the conditions.
	Leaf func(n *Node, conditions []*Expr) string
}

func names(columns []*Column) []string {
	all := make([]string, len(columns))
	for i, c := range columns {
		all[i] = c.String()
	}
	return all
}

func joined(exprs []*Expr, between string) string {
	return Enclose(Other, "", "", between, "", exprs...).String()
}

// Named returns the SQL that gives a relation's columns their names.
func Named(columns []*Column) string {
	if len(columns) == 0 {
		return ""
	}
	return fmt.Sprintf(" AS of_%s(%s)", columns[0], strings.Join(names(columns), ", "))
}

// Select returns a query for items, which are about n's rows, in their order.
func (w Writer) Select(items []string, n *Node) string {
	return "SELECT " + SelectList(items) + w.rows(n)
}

// Query returns a query for the columns of n.
func (w Writer) Query(n *Node) string {
	items := names(n.Columns)
	for _, d := range n.Defs {
		value, kept := "__mark_join_marker", false
		if d.Expr != nil {
			value = d.Expr.String()
		}
		for i, c := range n.Columns {
			if c == d.Column {
				items[i], kept = value+" AS "+c.String(), true
			}
		}
		if !kept && n.Op == Unnest { // the longest list decides how many rows there are
			items = append(items, value+" AS "+d.Column.String())
		}
	}
	switch n.Op {
	case Extend, Window, Unnest:
		return w.Select(items, n.Inputs[0])
	case Join:
		return "SELECT " + SelectList(items) + " FROM " + w.join(n)
	case Aggregate:
		if len(n.Keys)+len(n.Defs) == 0 {
			items = []string{"count(*) >= 0 AS present"}
		}
		return w.Select(items, n.Inputs[0]) + groupBy(n)
	case Distinct:
		return "SELECT DISTINCT ON (" + joined(Refs(n.Keys), ", ") + ") " + SelectList(items) + w.rows(n.Inputs[0]) + OrderBy(n.Order)
	case Sort, Limit:
		return w.Select(items, n.Inputs[0]) + OrderBy(n.Order) + limit(n)
	case Slice:
		return w.Select(items, n.Inputs[0]) + " LIMIT " + n.SQL.String()
	case Sample:
		return "SELECT " + SelectList(items) + " FROM (" + w.Query(n.Inputs[0]) + ") USING SAMPLE " + n.SQL.String()
	case Union:
		return w.union(n, " UNION ALL ")
	case Use:
		return "SELECT " + SelectList(renames(n.Maps[0], n.Columns)) + " FROM " + w.Leaf(n, nil)
	case Recursive:
		between := map[bool]string{false: " UNION ", true: " UNION ALL "}[n.All]
		return fmt.Sprintf("WITH RECURSIVE %s AS (%s) FROM %[1]s", n.Shared.Name, w.union(n, between))
	}
	return w.Select(items, n)
}

func renames(from, to []*Column) []string {
	items := names(from)
	for i, c := range to {
		items[i] += " AS " + c.String()
	}
	return items
}

func (w Writer) union(n *Node, between string) string {
	queries := make([]string, len(n.Inputs))
	for i, in := range n.Inputs {
		queries[i] = "(" + w.Select(renames(n.Maps[i], n.Columns), in) + ")"
	}
	return strings.Join(queries, between)
}

// rows returns a FROM clause, and a WHERE if n is a filter.
func (w Writer) rows(n *Node) string {
	if n.Op != Filter {
		return " FROM " + w.relation(n, nil)
	}
	return " FROM " + w.relation(n.Inputs[0], n.Where) + " WHERE " + joined(n.Where, " AND ")
}

func (w Writer) relation(n *Node, conditions []*Expr) string {
	switch {
	case n.Op == Scan, n.Op == Receive, n.Op == Verbatim:
		return "(" + w.Leaf(n, conditions) + ")"
	case n.Op == Literal:
		return n.SQL.String()
	case n.Op == Recur:
		return n.Shared.Name + Named(n.Columns)
	case n.Op == Lateral:
		return "((" + w.Query(n.Inputs[0]) + ") CROSS JOIN " + n.SQL.String() + ")"
	case n.Op == Join && n.Kind != Mark:
		return "(" + w.join(n) + ")"
	}
	return "(" + w.Query(n) + ")"
}

func (w Writer) join(n *Node) string {
	left, right := w.relation(n.Inputs[0], nil), w.relation(n.Inputs[1], nil)
	switch {
	case n.Kind == Positional:
		return left + " POSITIONAL JOIN " + right
	case len(n.Where) > 0:
		return left + " " + string(n.Kind) + " " + right + " ON " + joined(n.Where, " AND ")
	case n.Kind == Inner:
		return left + " CROSS JOIN " + right
	}
	return left + " " + string(n.Kind) + " " + right + " ON true"
}

func groupBy(n *Node) string {
	keys := names(n.Keys)
	if len(n.Sets) == 0 && len(keys) == 0 {
		return ""
	} else if len(n.Sets) == 0 {
		return " GROUP BY " + strings.Join(keys, ", ")
	}
	sets := make([]string, len(n.Sets))
	for i, set := range n.Sets {
		members := make([]string, len(set))
		for j, k := range set {
			members[j] = keys[k]
		}
		sets[i] = "(" + strings.Join(members, ", ") + ")"
	}
	return " GROUP BY GROUPING SETS (" + strings.Join(sets, ", ") + ")"
}

// OrderBy returns that clause, if there is any order.
func OrderBy(order []*Expr) string {
	if len(order) == 0 {
		return ""
	}
	return " ORDER BY " + joined(order, ", ")
}

func limit(n *Node) (sql string) {
	if n.Op == Limit && n.Count >= 0 {
		sql = fmt.Sprint(" LIMIT ", n.Count)
	}
	if n.Offset > 0 {
		sql += fmt.Sprint(" OFFSET ", n.Offset)
	}
	return sql
}
