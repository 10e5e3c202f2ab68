package compile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/jobs/sql/tree"
)

// located gives DuckDB's refusal of a text the position in the user's file.
func located(text script.Text, err error) error {
	if refusal, ok := errors.AsType[*duck.Error](err); ok {
		return text.Errorf(refusal.Offset, "%s", strings.TrimSpace(refusal.Error()))
	}
	return err
}

// blame gives an error of any kind a position.
func blame(text script.Text, offset int, err error) error {
	if _, refused := errors.AsType[*duck.Error](err); refused {
		err = fault.Newf(fs.ErrInvalid, "%v", err)
	}
	return text.Errorf(offset, "%w", err)
}

func (e *environment) syntaxTree(ctx context.Context, sql string) ([]byte, error) {
	rows, err := e.session.Query(ctx, "SELECT CAST(json_serialize_sql("+duck.Literal(sql)+", skip_null := true, skip_empty := true) AS VARCHAR)")
	if err != nil {
		return nil, err
	}
	return []byte(rows[0][0].(string)), nil
}

// mentions also makes sure that text is exactly one query.
func (e *environment) mentions(ctx context.Context, text script.Text) ([]tree.Mention, error) {
	syntax, err := e.syntaxTree(ctx, text.String())
	if err != nil {
		return nil, located(text, err)
	}
	found, err := tree.Mentions(syntax)
	if errors.Is(err, tree.ErrNoQuery) {
		if strings.Contains(strings.ToUpper(text.String()), "PIVOT") {
			return nil, text.Errorf(0, "a job's columns are settled before it reads any rows, so PIVOT needs its values listed: ON column IN (...)")
		}
		return nil, text.Errorf(0, "this statement is not supported; a query was expected")
	}
	return found, located(text, err)
}

// A bound query is one that DuckDB has accepted.
type bound struct {
	text      script.Text // with stand-ins for the functions that read files
	columns   []duck.Column
	relations []*relation // each after those that it needs
}

func (b *bound) relation(name string) *relation {
	for _, r := range b.relations {
		if strings.EqualFold(r.name, name) {
			return r
		}
	}
	return nil
}

func (c *compilation) bindQuery(ctx context.Context, text script.Text) (b *bound, err error) {
	b = new(bound)
	if b.text, err = c.resolve(ctx, b, text, 0); err != nil {
		return nil, err
	}
	b.columns, err = c.session.Describe(ctx, b.text.String())
	return b, located(b.text, err)
}

// query returns a query's algebra, whose columns have the types that are returned with their names.
func (c *compilation) query(ctx context.Context, text script.Text) (*algebra.Node, []duck.Column, error) {
	b, err := c.bindQuery(ctx, text)
	if err != nil {
		return nil, nil, err
	}
	cfg := tree.Config{Columns: c.columns, Functions: c.functions, Table: func(name string) *algebra.Node {
		if r := b.relation(name); r != nil && r.rows != nil {
			return r.rows()
		}
		return nil
	}}
	var n *algebra.Node
	plan, syntax, err := c.optimize(ctx, b.text)
	switch {
	case c.undivided != "":
		err = algebra.Unsupported(c.undivided)
	case err == nil:
		if n, err = tree.Build(cfg, plan, syntax); err == nil {
			n, err = c.typed(n, b.columns)
		}
	}
	if why, unsupported := errors.AsType[algebra.Unsupported](err); unsupported {
		n, err = c.verbatim(b, tree.Narrow(cfg, plan, syntax), string(why)), nil
	}
	if err != nil {
		return nil, nil, err
	}
	roots := []*algebra.Node{n}
	algebra.Rewrite(roots, func(n *algebra.Node) *algebra.Node { return c.skipPartitions(ctx, n) })
	return roots[0], b.columns, nil
}

// optimize returns DuckDB's plan for a query as SQL, and that one's syntax tree.
func (c *compilation) optimize(ctx context.Context, text script.Text) (plan string, syntax []byte, err error) {
	rows, err := c.session.Query(ctx, "EXPLAIN (SQL) "+text.String())
	if err == nil {
		// A constant that has been folded may hold what no statement can.
		plan = strings.ReplaceAll(rows[0][1].(string), "\x00", "' || chr(0) || '")
		syntax, err = c.syntaxTree(ctx, plan)
	}
	if refusal, ok := errors.AsType[*duck.Error](err); ok {
		message, _, _ := strings.Cut(refusal.Message, "\n")
		err = algebra.Unsupported(fmt.Sprintf("DuckDB cannot write its plan as SQL (%.200s)", message))
	}
	return plan, syntax, err
}

// typed gives n's columns the types and the labels that the query's have.
func (c *compilation) typed(n *algebra.Node, columns []duck.Column) (*algebra.Node, error) {
	if len(n.Columns) != len(columns) {
		return nil, algebra.Unsupported("its plan has other columns than it has")
	} else if err := c.columns.Resolve(n.Columns...); err != nil {
		return nil, err
	}
	typed := slices.Clone(n.Columns)
	for i, want := range columns {
		if !algebra.SameType(typed[i].Type, want.Type) {
			d := c.columns.Define(algebra.CastTo(typed[i].Ref(), want.Type))
			n, typed[i] = n.Adding(algebra.Extend, d), d.Column
		}
		if typed[i].Label == "" {
			typed[i].Label = want.Name
		}
	}
	return n.Giving(typed), nil
}

// verbatim leaves a query to one task, over what it needs of its tables.
func (c *compilation) verbatim(b *bound, needs map[string]tree.Need, why string) *algebra.Node {
	n := &algebra.Node{Op: algebra.Verbatim, SQL: algebra.Text(b.text.String()), Why: why}
	for _, column := range b.columns {
		n.Columns = append(n.Columns, c.columns.New(column.Type))
	}
	for _, r := range b.relations {
		view := algebra.View{Name: r.name, Query: r.view}
		if r.rows != nil {
			need, known := needs[strings.ToLower(r.name)]
			if !known {
				need.Rows = r.rows()
				need.Columns = need.Rows.Columns
			}
			for i, column := range need.Rows.Columns {
				value := column.Ref()
				if !slices.Contains(need.Columns, column) {
					value = algebra.CastTo(algebra.Text("NULL"), column.Type)
				}
				view.Columns, view.Values = append(view.Columns, r.columns[i].Name), append(view.Values, value)
			}
			n.Inputs = append(n.Inputs, need.Rows)
		}
		n.Views = append(n.Views, view)
	}
	return n
}

// skipPartitions leaves out of a scan the files whose paths fail the filter above it.
func (c *compilation) skipPartitions(ctx context.Context, n *algebra.Node) *algebra.Node {
	if n.Op != algebra.Filter || n.Inputs[0].Op != algebra.Scan {
		return n
	}
	scan := n.Inputs[0]
	known := slices.DeleteFunc(slices.Clone(scan.Columns), func(column *algebra.Column) bool { return !scan.Table.Columns[column.Field].Partition })
	var settled, rest []*algebra.Expr
	for _, e := range n.Where {
		if e.Within(known) && !e.Within(nil) && !algebra.Volatile(e) {
			settled = append(settled, e)
		} else {
			rest = append(rest, e)
		}
	}
	if len(settled) == 0 || len(scan.Table.Files) == 0 {
		return n
	}
	used := algebra.Uses(settled...)
	numbers, partitions := map[string]int64{}, make([]int64, len(scan.Table.Files))
	var rows []string
	for i, f := range scan.Table.Files {
		var values string
		for _, column := range used {
			values += scan.Table.PartitionValue(f, column.Field) + ", "
		}
		if numbers[values] == 0 {
			rows = append(rows, fmt.Sprintf("(%s%d::BIGINT)", values, len(rows)+1))
			numbers[values] = int64(len(rows))
		}
		partitions[i] = numbers[values]
	}
	number := c.columns.New("BIGINT")
	passing, err := c.session.Query(ctx, fmt.Sprintf("SELECT %s FROM (VALUES %s)%s WHERE %s",
		number, strings.Join(rows, ", "), algebra.Named(append(used, number)), algebra.Enclose(algebra.And, "", "", " AND ", "", settled...)))
	if err != nil {
		return n // and a task will meet the error, if any row does
	}
	wanted := map[any]bool{}
	for _, row := range passing {
		wanted[row[0]] = true
	}
	table := *scan.Table
	table.Files = nil
	for i, f := range scan.Table.Files {
		if wanted[partitions[i]] {
			table.Files = append(table.Files, f)
		}
	}
	table.Share *= sizeOf(table.Files) / max(sizeOf(scan.Table.Files), 1)
	scan = scan.On()
	scan.Table = &table
	return scan.Keeping(rest...).Giving(n.Columns)
}

func sizeOf(files []source.File) (total float64) {
	for _, f := range files {
		total += float64(f.Size)
	}
	return total
}
