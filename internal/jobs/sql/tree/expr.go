package tree

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
)

// A scope has what names stand for: "alias.column", a mark, or a lambda's parameter.
type scope map[string]*algebra.Expr

var comparisons = map[string]string{
	"COMPARE_EQUAL": algebra.Equal, "COMPARE_NOTEQUAL": "!=", "COMPARE_LESSTHAN": "<", "COMPARE_GREATERTHAN": ">",
	"COMPARE_LESSTHANOREQUALTO": "<=", "COMPARE_GREATERTHANOREQUALTO": ">=",
	"COMPARE_NOT_DISTINCT_FROM": algebra.Same, "COMPARE_DISTINCT_FROM": "IS DISTINCT FROM",
}

// operators gives the kind of each, and the SQL before, between and after its children.
var operators = map[string]struct {
	kind                   algebra.Kind
	before, between, after string
}{
	"CONJUNCTION_AND":      {algebra.And, "(", " AND ", ")"},
	"CONJUNCTION_OR":       {algebra.Or, "(", " OR ", ")"},
	"OPERATOR_NOT":         {algebra.Not, "(NOT ", "", ")"},
	"OPERATOR_IS_NULL":     {algebra.IsNull, "(", "", " IS NULL)"},
	"OPERATOR_IS_NOT_NULL": {algebra.IsNotNull, "(", "", " IS NOT NULL)"},
	"OPERATOR_COALESCE":    {algebra.Other, "COALESCE(", ", ", ")"},
	"OPERATOR_TRY":         {algebra.Other, "TRY(", "", ")"},
	"STRUCT_EXTRACT":       {algebra.Other, "struct_extract(", ", ", ")"},
	"ARRAY_SLICE":          {algebra.Other, "array_slice(", ", ", ")"},
	"ARRAY_EXTRACT":        {algebra.Other, "(", ")[", "]"},
	"GROUPING_FUNCTION":    {algebra.Grouping, "GROUPING(", ", ", ")"},
	"COMPARE_IN":           {algebra.In, "(", ", ", "))"},
	"COMPARE_NOT_IN":       {algebra.In, "(", ", ", "))"},
}

func (b *builder) exprs(parts []*part, s scope) []*algebra.Expr {
	exprs := make([]*algebra.Expr, len(parts))
	for i, p := range parts {
		exprs[i] = b.expr(p, s)
	}
	return exprs
}

func (b *builder) expr(p *part, s scope) *algebra.Expr {
	switch p.Class {
	case "COLUMN_REF":
		if e := s[strings.Join(p.ColumnNames, ".")]; e != nil {
			return e
		}
		b.refuse("it refers to %s in a way that is not known", strings.Join(p.ColumnNames, "."))
	case "CONSTANT":
		return b.constant(p)
	case "CAST":
		if p.Try {
			return algebra.Enclose(algebra.Cast, b.typeOf(p), "TRY_CAST(", "", " AS "+b.typeOf(p)+")", b.expr(p.Child, s))
		}
		return algebra.CastTo(b.expr(p.Child, s), b.typeOf(p))
	case "COLLATE":
		// Others make values equal that hash differently.
		if !strings.EqualFold(p.Collation, "c") {
			b.refuse("it uses the collation %s", p.Collation)
		}
		return b.expr(p.Child, s)
	case "COMPARISON":
		if op := comparisons[p.Type]; op != "" {
			return algebra.Compared(b.expr(p.Left, s), op, b.expr(p.Right, s))
		}
	case "BETWEEN":
		return algebra.Make(algebra.Other, "", "(§ BETWEEN § AND §)", b.expr(p.Input, s), b.expr(p.Lower, s), b.expr(p.Upper, s))
	case "CONJUNCTION", "OPERATOR":
		if op, known := operators[p.Type]; known {
			e := algebra.Enclose(op.kind, "", op.before, op.between, op.after, b.exprs(p.Children, s)...)
			if op.kind == algebra.In {
				e.Parts[1] = " IN ("
			}
			if p.Type == "COMPARE_NOT_IN" {
				return algebra.Make(algebra.Not, "", "(NOT §)", e)
			}
			return e
		}
	case "CASE":
		var args []*algebra.Expr
		for _, c := range p.Checks {
			args = append(args, b.expr(c.When, s), b.expr(c.Then, s))
		}
		return algebra.Make(algebra.Other, "", "CASE"+strings.Repeat(" WHEN § THEN §", len(p.Checks))+" ELSE § END", append(args, b.expr(p.Else, s))...)
	case "LAMBDA":
		return b.lambda(p, s)
	case "FUNCTION":
		return b.call(p, s)
	case "WINDOW":
		return b.window(p, s)
	}
	b.refuse("it has an expression of the kind %s", strings.ToLower(p.Type))
	return algebra.Text("NULL")
}

func (b *builder) constant(p *part) *algebra.Expr {
	sql := p.Literal.Text
	switch p.Literal.Kind {
	case "NULL_LITERAL":
		return algebra.Text("NULL")
	case "HEX":
		return algebra.Text("X" + duck.Literal(sql))
	case "BIT":
		return algebra.Text("B" + duck.Literal(sql))
	case "STRING":
		sql = duck.Literal(sql)
	case "INTEGER", "NUMERIC", "BOOLEAN":
	default:
		b.refuse("it has a constant of the kind %s", strings.ToLower(p.Literal.Kind))
	}
	return &algebra.Expr{Kind: algebra.Constant, Name: p.Literal.Text, Parts: []string{sql}}
}

// typeOf returns the text between a cast's own AS and its end.
func (b *builder) typeOf(cast *part) string {
	last, found := slices.BinarySearchFunc(b.tokens, int(cast.At+cast.Length), func(t script.Token, end int) int { return t.End - end })
	for i, depth := last-1, 0; found && b.text(last) == ")" && i >= 0 && depth >= 0; i-- {
		switch text := b.text(i); {
		case text == ")":
			depth++
		case text == "(":
			depth--
		case text == "COLLATE":
			b.refuse("it uses a collation")
		case text == "AS" && depth == 0:
			return strings.TrimSpace(b.sql[b.tokens[i].End:b.tokens[last].Start])
		}
	}
	b.refuse("it has a cast that is not known")
	return ""
}

func (b *builder) text(token int) string { return b.sql[b.tokens[token].Start:b.tokens[token].End] }

// lambda renames the parameters, which could otherwise hide columns.
func (b *builder) lambda(p *part, outer scope) *algebra.Expr {
	parameters, s := []*part{p.LHS}, maps.Clone(outer)
	if p.LHS.Class == "FUNCTION" {
		parameters = nil
		for _, a := range p.LHS.Arguments {
			parameters = append(parameters, a.Expression)
		}
	}
	if s == nil {
		s = scope{}
	}
	names := make([]string, len(parameters))
	for i, parameter := range parameters {
		names[i] = fmt.Sprint("p", b.depth, "_", i)
		s[strings.Join(parameter.ColumnNames, ".")] = algebra.Text(names[i])
	}
	b.depth++
	defer func() { b.depth-- }()
	return algebra.Enclose(algebra.Other, "", "(lambda "+strings.Join(names, ", ")+": ", "", ")", b.expr(p.Expr, s))
}

// A phrase is an expression that is being put together.
type phrase struct{ *algebra.Expr }

func (p phrase) say(sql string) { p.Parts[len(p.Parts)-1] += sql }

// list adds a clause of args, unless there are none.
func (p phrase) list(before string, args []*algebra.Expr, after string) {
	for i, arg := range args {
		if i > 0 {
			before = ", "
		}
		p.say(before)
		p.Args, p.Parts = append(p.Args, arg), append(p.Parts, "")
	}
	if len(args) > 0 {
		p.say(after)
	}
}

// open starts a call, and leaves its parentheses open.
func (b *builder) open(p *part, s scope) phrase {
	path := make([]string, len(p.Name.Path))
	for i, name := range p.Name.Path {
		path[i] = duck.Name(name)
	}
	name := p.Name.Path[len(path)-1]
	e := phrase{&algebra.Expr{Kind: algebra.Call, Name: name, Parts: []string{strings.Join(path, ".") + "("}, Arity: len(p.Arguments), Distinct: p.Distinct}}
	if e.Volatile = b.Functions.Volatile[name]; p.Distinct {
		e.say("DISTINCT ")
	}
	args := make([]*algebra.Expr, len(p.Arguments))
	for i, a := range p.Arguments {
		if args[i] = b.expr(a.Expression, s); a.Name != "" {
			args[i] = algebra.Enclose(algebra.Other, "", duck.Name(a.Name)+" := ", "", "", args[i])
		}
	}
	e.list("", args, "")
	return e
}

func (b *builder) optional(p *part, s scope) []*algebra.Expr {
	if p == nil {
		return nil
	}
	return []*algebra.Expr{b.expr(p, s)}
}

func (b *builder) call(p *part, s scope) *algebra.Expr {
	e := b.open(p, s)
	e.list(" ORDER BY ", b.order(p.OrderBys.Orders, s), "")
	e.say(")")
	e.list(" FILTER (WHERE ", b.optional(p.Filter, s), ")")
	e.Ordered, e.Filtered = len(p.OrderBys.Orders) > 0, p.Filter != nil
	switch {
	case p.ExportState:
		b.refuse("it exports the state of an aggregate")
	case b.Functions.Aggregate[e.Name]:
		e.Kind = algebra.Aggregated
	case e.Name == "unnest":
		e.Kind = algebra.Unnested
	}
	return e.Expr
}

func (b *builder) order(items []*part, s scope) []*algebra.Expr {
	order := make([]*algebra.Expr, len(items))
	for i, item := range items {
		direction, nulls := map[string]string{"ASCENDING": "ASC", "DESCENDING": "DESC"}[item.Type], strings.ReplaceAll(item.NullOrder, "_", " ")
		if direction == "" || !strings.HasPrefix(nulls, "NULLS") {
			b.refuse("it leaves a direction to the default")
		}
		order[i] = algebra.Enclose(algebra.Ordering, direction+" "+nulls, "", "", " "+direction+" "+nulls, b.expr(item.Expression, s))
	}
	return order
}

func (b *builder) window(p *part, s scope) *algebra.Expr {
	e := b.open(p, s)
	e.list(" ORDER BY ", b.order(p.ArgOrders, s), "")
	if p.IgnoreNulls {
		e.say(" IGNORE NULLS")
	}
	e.say(")")
	e.list(" FILTER (WHERE ", b.optional(p.FilterExpr, s), ")")
	e.say(" OVER (")
	keys := b.exprs(p.Partitions, s)
	e.list("PARTITION BY ", keys, "")
	e.list(" ORDER BY ", b.order(p.Orders, s), "")

	unit := "ROWS"
	for _, other := range []string{"RANGE", "GROUPS"} {
		if strings.HasSuffix(p.Start, other) || strings.HasSuffix(p.End, other) {
			unit = other
		}
	}
	e.say(" " + unit + " BETWEEN ")
	b.bound(e, p.Start, b.optional(p.StartExpr, s))
	e.say(" AND ")
	b.bound(e, p.End, b.optional(p.EndExpr, s))
	if p.Exclude != "NO_OTHER" {
		e.say(" EXCLUDE " + strings.ReplaceAll(p.Exclude, "_", " "))
	}
	e.say(")")
	e.Kind, e.Ordered = algebra.Windowed, len(p.Orders) > 0
	b.partitions[e.Expr] = keys
	return e.Expr
}

func (b *builder) bound(e phrase, kind string, distance []*algebra.Expr) {
	switch words := strings.Split(kind, "_"); {
	case len(words) < 2:
		b.refuse("it has a window frame that is not known")
	case words[0] == "EXPR":
		e.list("(", distance, ") "+words[1])
	default:
		e.say(words[0] + " " + words[1])
	}
}
