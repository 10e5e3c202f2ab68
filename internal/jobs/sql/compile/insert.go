package compile

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/record"
)

func find(columns []*record.Column, name string) *record.Column {
	for _, column := range columns {
		if strings.EqualFold(column.Name, name) {
			return column
		}
	}
	return nil
}

func (c *compilation) insert(ctx context.Context, s script.Insert) error {
	t := c.table(s.Name.Value)
	switch {
	case t == nil:
		return blame(s.Name.Text, 0, noTable(s.Name.Value))
	case t.Location == "":
		return s.Name.Text.Errorf(0, "%s is a view, which has no rows of its own", t.Name)
	case len(t.Layout.Columns) == 0:
		return s.Name.Text.Errorf(0, "%s takes its columns from its files; to insert, create it with a list of columns", t.Name)
	}
	fixed := map[*record.Column]string{}
	for _, o := range s.Partition {
		column := find(t.Layout.Partitions, o.Name)
		if column == nil {
			return s.Name.Text.Errorf(0, "%s is not partitioned by %s", t.Name, o.Name)
		} else if !o.Value.Empty() {
			var err error
			if fixed[column], err = c.constant(ctx, o.Value, column.Type); err != nil {
				return err
			}
		}
	}
	given, err := c.targets(ctx, t, s)
	if err != nil {
		return err
	}
	given = slices.DeleteFunc(given, func(column *record.Column) bool { return fixed[column] != "" })
	if s.Untyped && len(t.Layout.Partitions) == 0 {
		s.Query = typedFields(s.Query, given)
	}
	rows, err := c.fit(ctx, t, typedValues(s.Query, t, given), given, fixed)
	if err != nil {
		return err
	}

	c.expect(t.Name)
	how := record.Change_APPEND
	switch {
	case !s.Overwrite:
	case len(fixed) < len(t.Layout.Partitions):
		how = record.Change_REPLACE_PARTITIONS
	default:
		dirs, err := c.foldersOf(ctx, t, fixed)
		if err != nil {
			return blame(s.Name.Text, 0, err)
		}
		for _, dir := range dirs {
			c.clear(record.Change_EMPTY, dir, t.Name)
		}
	}
	return c.writeTable(s.Name, t, rows, how)
}

// targets returns the columns that an insert's query has values for.
func (c *compilation) targets(ctx context.Context, t *record.Table, s script.Insert) (given []*record.Column, err error) {
	names := s.Columns
	if s.ByName {
		b, err := c.bindQuery(ctx, s.Query)
		if err != nil {
			return nil, err
		}
		for _, column := range b.columns {
			names = append(names, script.Name{Value: column.Name, Text: s.Query})
		}
	}
	if len(names) == 0 {
		return columnsOf(t.Layout), nil
	}
	for _, name := range names {
		switch column := find(columnsOf(t.Layout), name.Value); {
		case column == nil:
			return nil, name.Text.Errorf(0, "%s has no column %s", t.Name, name.Value)
		case slices.Contains(given, column):
			return nil, name.Text.Errorf(0, "the column %s is given twice", name.Value)
		default:
			given = append(given, column)
		}
	}
	return given, nil
}

// typedFields gives the call of read_csv that ends a query its columns, so that a value
// which does not fit is blamed on its file and line.
func typedFields(query script.Text, given []*record.Column) script.Text {
	fields := make([]string, len(given))
	for i, column := range given {
		fields[i] = duck.Literal(column.Name) + ": " + duck.Literal(column.Type)
	}
	end := len(query.String()) - len(")")
	return query.Edit(script.Edit{Start: end, End: end, With: ", hive_partitioning = false, columns = {" + strings.Join(fields, ", ") + "}"})
}

// typedValues casts each value of a VALUES list to its column's type, as INSERT does:
// by themselves they would first have to agree with the values below them.
func typedValues(query script.Text, t *record.Table, given []*record.Column) script.Text {
	tokens, _ := query.Tokens()
	var edits []script.Edit
	for at := 1; at < len(tokens) && tokens[0].Is("VALUES") && tokens[at].Is("("); at += 2 {
		var row [][]script.Token
		row, at = items(tokens, at)
		for i, value := range row[:min(len(row), len(given))] {
			first, last := value[0], value[len(value)-1]
			if len(value) == 1 && first.Is("DEFAULT") {
				edits = append(edits, script.Edit{Start: first.Start, End: first.End, With: "CAST(" + cmp.Or(t.Defaults[given[i].Name], "NULL")})
			} else {
				edits = append(edits, script.Edit{Start: first.Start, End: first.Start, With: "CAST("})
			}
			edits = append(edits, script.Edit{Start: last.End, End: last.End, With: " AS " + given[i].Type + ")"})
		}
	}
	return query.Edit(edits...)
}

// fit returns rows with a table's columns, from a query that has the given ones.
func (c *compilation) fit(ctx context.Context, t *record.Table, query script.Text, given []*record.Column, fixed map[*record.Column]string) (*algebra.Node, error) {
	b, err := c.bindQuery(ctx, query)
	if err != nil {
		return nil, err
	} else if len(b.columns) != len(given) {
		return nil, query.Errorf(0, "this gives %d values for each row, but %d columns of %s need one", len(b.columns), len(given), t.Name)
	}
	var items, names []string
	for _, column := range given {
		names = append(names, column.Name)
	}
	for _, column := range columnsOf(t.Layout) {
		value := cmp.Or(fixed[column], t.Defaults[column.Name], "NULL")
		if slices.Contains(given, column) {
			value = "given." + duck.Name(column.Name)
		}
		if value = "CAST(" + value + " AS " + column.Type + ")"; slices.Contains(t.Required, column.Name) {
			value = fmt.Sprintf("COALESCE(%s, error(%s))", value, duck.Literal(fmt.Sprintf("the column %s of %s is NOT NULL, but a row has no value for it", column.Name, t.Name)))
		}
		items = append(items, value+" AS "+duck.Name(column.Name))
	}
	n, _, err := c.query(ctx, query.Wrap("SELECT "+strings.Join(items, ", ")+" FROM (", ") AS given("+nameList(names)+")"))
	return n, err
}
