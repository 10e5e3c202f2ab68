package compile

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/jobs/sql/split"
	"github.com/fallow/fallow/internal/record"
)

func (c *compilation) statement(ctx context.Context, statement script.Statement) error {
	switch s := statement.(type) {
	case script.Query:
		return c.answer(ctx, s.Source())
	case script.Explain:
		return c.explain(ctx, s)
	case script.CreateTable:
		return c.createTable(ctx, s)
	case script.CreateView:
		return c.createView(ctx, s)
	case script.Drop:
		return c.drop(s)
	case script.Insert:
		return c.insert(ctx, s)
	case script.Copy:
		return c.copy(ctx, s)
	case script.ShowTables:
		c.showTables(s)
		return nil
	case script.Describe:
		return c.describe(ctx, s)
	case script.Set:
		for _, w := range c.written {
			for _, shared := range w.rows {
				if _, own := knobs[s.Name]; !own && shared.Settings == nil {
					shared.Settings = forDuckDB(c.settings)
				}
			}
		}
		return c.change(ctx, c.settings, s)
	}
	return statement.Source().Errorf(0, "this statement is not supported")
}

func (e *environment) change(ctx context.Context, settings map[string]string, s script.Set) error {
	value := &s.Value
	if s.Reset {
		value = nil
	}
	if err := e.set(ctx, settings, s.Name, value); err != nil {
		return s.Source().Errorf(0, "%w", err)
	}
	return nil
}

// check finds what is wrong with statements whatever tables there will be.
func (e *environment) check(ctx context.Context, statements []script.Statement) (err error) {
	for i := 0; i < len(statements) && err == nil; i++ {
		var query script.Text
		switch s := statements[i].(type) {
		case script.Query:
			query = s.Source()
		case script.CreateTable:
			query = s.Query
		case script.CreateView:
			query = s.Query
		case script.Insert:
			query = s.Query
		case script.Copy:
			query = s.Query
		case script.Set:
			err = e.change(ctx, map[string]string{}, s)
		}
		if !query.Empty() {
			_, err = e.mentions(ctx, query)
		}
	}
	return err
}

func (c *compilation) answer(ctx context.Context, text script.Text) error {
	n, columns, err := c.query(ctx, text)
	if err != nil {
		return err
	}
	a := new(record.Answer)
	var cells []string
	for i, column := range columns {
		nested := algebra.Nested(column.Type)
		a.Columns, a.Nested = append(a.Columns, &record.Column{Name: column.Name, Type: column.Type}), append(a.Nested, nested)
		if cells = append(cells, "CAST("+n.Columns[i].String()+" AS VARCHAR)"); nested {
			cells = append(cells, "CAST(to_json("+n.Columns[i].String()+") AS VARCHAR)")
		}
	}
	c.plan.Answers = append(c.plan.Answers, a)
	c.exports = append(c.exports, export{
		split.Export{
			Node: n, Settings: forDuckDB(c.settings), Items: []string{"[" + strings.Join(cells, ", ") + "] AS r"},
			Output: func() *record.Output { return &record.Output{Kind: record.Output_ANSWER} },
		},
		func(origins []*record.Origin, ordered bool) { a.Origins, a.Ordered = origins, ordered },
	})
	return nil
}

// tell adds an answer that needs no task. Its values are strings, or nil.
func (c *compilation) tell(columns []string, rows [][]any) {
	a := &record.Answer{Nested: make([]bool, len(columns))}
	for _, name := range columns {
		a.Columns = append(a.Columns, &record.Column{Name: name, Type: "VARCHAR"})
	}
	for _, row := range rows {
		line, _ := json.Marshal(map[string]any{"r": row})
		a.Rows = append(append(a.Rows, line...), '\n')
	}
	c.plan.Answers = append(c.plan.Answers, a)
}

func (c *compilation) explain(ctx context.Context, s script.Explain) error {
	of, err := c.compile(ctx, c.state, []script.Statement{s.Of})
	if err != nil {
		return err
	}
	var rows [][]any
	for _, line := range of.planner.Explain(of.plan.Fragments) {
		rows = append(rows, []any{line})
	}
	c.tell([]string{"plan"}, rows)
	return nil
}

func (c *compilation) showTables(s script.ShowTables) {
	all := map[string]*record.Table{}
	for _, t := range c.cluster.Tables() {
		all[strings.ToLower(t.Name)] = t
	}
	maps.Copy(all, c.tables)
	columns := []string{"name"}
	if tokens, _ := s.Source().Tokens(); slices.ContainsFunc(tokens, func(t script.Token) bool { return t.Is("ALL") }) {
		columns = append(columns, "kind", "owner", "location")
	}
	var rows [][]any
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if t := all[name]; t != nil {
			rows = append(rows, []any{t.Name, kindOf(t), t.Owner, orNull(t.Location)}[:len(columns)])
		}
	}
	c.tell(columns, rows)
}

func orNull(s string) any {
	if s == "" {
		return nil
	}
	return s
}

func kindOf(t *record.Table) string {
	switch {
	case t.Location == "":
		return "view"
	case t.External:
		return "external table"
	}
	return "table"
}

func (c *compilation) describe(ctx context.Context, s script.Describe) error {
	t := c.table(s.Name.Value)
	columns := columnsOf(t.GetLayout())
	if len(columns) == 0 {
		b, err := c.bindQuery(ctx, s.Query)
		if err != nil {
			return err
		}
		for _, column := range b.columns {
			columns = append(columns, &record.Column{Name: column.Name, Type: column.Type})
		}
	}
	var rows [][]any
	for _, column := range columns {
		null := map[bool]string{false: "YES", true: "NO"}[slices.Contains(t.GetRequired(), column.Name)]
		var extra any
		if slices.Contains(t.GetLayout().GetPartitions(), column) {
			extra = "partition"
		}
		rows = append(rows, []any{column.Name, column.Type, null, nil, orNull(t.GetDefaults()[column.Name]), extra})
	}
	c.tell([]string{"column_name", "column_type", "null", "key", "default", "extra"}, rows)
	return nil
}

func columnsOf(l *record.Layout) []*record.Column {
	return slices.Concat(l.GetColumns(), l.GetPartitions())
}
