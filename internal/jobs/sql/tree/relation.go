package tree

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
)

// relation returns the rows of something that follows FROM, and the names that it brings.
func (b *builder) relation(p *part, with named) (*algebra.Node, scope) {
	n, names := oneRow(), scope{}
	switch path := p.Name.Path; {
	case p.Sample != nil:
		b.refuse("it samples a table")
	case p.Type == "EMPTY":
	case p.Type == "JOIN":
		return b.join(p, with)
	case p.Type == "SUBQUERY":
		n = b.query(p.Subquery.Node, with)
	case p.Type == "EXPRESSION_LIST":
		n = b.values(p.Values)
	case p.Type == "TABLE_FUNCTION":
		n = b.function(p, nil)
	case p.Type == "BASE_TABLE" && len(path) == 1 && with[path[0]] != nil:
		if n = with[path[0]](); len(p.Renames) == 0 && len(n.Columns) == 1 {
			names[cmp.Or(p.Alias, path[0])+".c0"] = n.Columns[0].Ref() // what a PIVOT has for a missing value
		}
	case p.Type == "BASE_TABLE" && len(path) == 2:
		b.refuse("its recursion reads all earlier rounds")
	case p.Type == "BASE_TABLE" && len(path) > 2:
		if table := b.Table(path[len(path)-1]); table != nil {
			// A plan names this where it needs rows, but none of their columns.
			n, names[p.Alias+".rowid"] = table, algebra.Text(`CAST(error('a table has no rowid') AS BIGINT)`)
			break
		}
		fallthrough
	default:
		b.refuse("it reads a relation of the kind %s", strings.ToLower(p.Type))
	}
	names.add(p, n.Columns)
	return n, names
}

func (s scope) add(relation *part, columns []*algebra.Column) {
	for i, name := range relation.Renames[:min(len(relation.Renames), len(columns))] {
		s[relation.Alias+"."+name] = columns[i].Ref()
	}
}

func (b *builder) values(parts [][]*part) *algebra.Node {
	n := &algebra.Node{Op: algebra.Literal, Count: int64(len(parts))}
	rows := make([]*algebra.Expr, len(parts))
	for i, row := range parts {
		rows[i] = algebra.Enclose(algebra.Other, "", "(", ", ", ")", b.exprs(row, nil)...)
	}
	for _, e := range rows[0].Args {
		n.Columns = append(n.Columns, b.Columns.Like(e))
	}
	n.Columns = b.Columns.Unknown(n.Columns)
	n.SQL = algebra.Enclose(algebra.Other, "", "(VALUES ", ", ", ")"+algebra.Named(n.Columns), rows...)
	return n
}

// function returns the rows of a table function, whose arguments may have names.
func (b *builder) function(p *part, names scope) *algebra.Node {
	call := b.open(p.Function, names)
	if call.say(")"); p.Ordinality == "WITH_ORDINALITY" {
		call.say(" WITH ORDINALITY")
	}
	n := &algebra.Node{Op: algebra.Literal}
	var skipped string
	for i := range p.Renames {
		probe := "(SELECT wanted FROM § AS f(" + skipped + "wanted))"
		skipped += fmt.Sprint("skipped_", i, ", ")
		n.Columns = append(n.Columns, b.Columns.Like(algebra.Make(algebra.Unnested, "", probe, call.Expr)))
	}
	n.SQL = algebra.Enclose(algebra.Other, "", "", "", algebra.Named(n.Columns), call.Expr)
	return n
}

var joins = map[string]algebra.JoinKind{
	"CROSS INNER": algebra.Inner, "REGULAR INNER": algebra.Inner, "REGULAR LEFT": algebra.Left, "REGULAR FULL": algebra.Full,
	"REGULAR SEMI": algebra.Semi, "REGULAR ANTI": algebra.Anti, "REGULAR MARK": algebra.Mark, "REGULAR SINGLE": algebra.Single,
	"ASOF INNER": algebra.AsOf, "ASOF LEFT": algebra.AsOfLeft, "POSITIONAL INNER": algebra.Positional,
}

var mirrors = map[string]string{"RIGHT": "LEFT", "RIGHT_SEMI": "SEMI", "RIGHT_ANTI": "ANTI"}

func (b *builder) join(p *part, with named) (*algebra.Node, scope) {
	left, names := b.relation(p.Left, with)
	if p.RefType == "CROSS" && p.Right.Type == "TABLE_FUNCTION" {
		if f := b.function(p.Right, names); !f.SQL.Within(nil) {
			names.add(p.Right, f.Columns)
			return &algebra.Node{Op: algebra.Lateral, Inputs: []*algebra.Node{left}, Columns: slices.Concat(left.Columns, f.Columns), SQL: f.SQL}, names
		}
	}
	right, more := b.relation(p.Right, with)
	maps.Copy(names, more)
	typ := p.JoinType
	if mirrors[typ] != "" && p.RefType == "REGULAR" {
		left, right, typ = right, left, mirrors[typ]
	}
	kind, known := joins[p.RefType+" "+typ]
	if !known {
		b.refuse("it has a join of the kind %s", strings.ToLower(p.RefType+" "+typ))
	}
	n := left.Joined(kind, right, conjuncts(b.optional(p.Condition, names))...)
	if kind == algebra.Mark {
		mark := b.Columns.New("BOOLEAN")
		n.Defs, n.Columns, names["__mark_join_marker"] = []algebra.Def{{Column: mark}}, append(slices.Clone(n.Columns), mark), mark.Ref()
	}
	return n, names
}
