package compile

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/record"
)

const maxName = 128 // bytes

// table returns the table or view that a name has after the statements so far, or nil.
func (c *compilation) table(name string) *record.Table {
	if t, changed := c.tables[strings.ToLower(name)]; changed || name == "" {
		return t
	}
	return c.cluster.Table(name)
}

// expect has the job fail if a name is no longer the same table's by its end.
func (c *compilation) expect(name string) {
	c.plan.Expectations = append(c.plan.Expectations, &record.Expectation{Name: name, Id: c.cluster.Table(name).GetId()})
}

// makeWay readies a name for a new table or view. It returns false if none is wanted.
func (c *compilation) makeWay(name script.Name, view, orReplace, ifNotExists bool) (bool, error) {
	switch old := c.table(name.Value); {
	case name.Value == "" || len(name.Value) > maxName || strings.ContainsAny(name.Value, "/") || name.Value[0] == '.':
		return false, name.Text.Errorf(0, "a table's name has up to %d bytes, no / and no dot first; to write files, use COPY ... TO", maxName)
	case old == nil:
		c.expect(name.Value)
	case ifNotExists:
		return false, nil
	case view != (old.Location == ""):
		return false, blame(name.Text, 0, fault.Newf(fs.ErrExist, "the %s %s already exists; drop it first", kindOf(old), old.Name))
	case !orReplace:
		return false, blame(name.Text, 0, fault.Newf(fs.ErrExist, "the %s %s already exists; drop it, or write CREATE OR REPLACE", kindOf(old), old.Name))
	}
	return true, nil
}

// define replaces any table of the same name. Call it once the new one's query has been
// bound. filled says that it starts with no rows but that query's.
func (c *compilation) define(t *record.Table, filled bool) {
	switch old := c.table(t.Name); {
	case old == nil:
	case filled && t.Location == old.Location:
		c.forget(old)
		c.clear(record.Change_EMPTY, t.Location, "") // so that it keeps its permissions
	case !filled && within(t.Location, old.Location):
		c.forget(old) // and its files are the new one's
	default:
		c.discard(old)
	}
	t.Owner, c.tables[strings.ToLower(t.Name)] = c.Owner, t
	c.plan.Changes = append(c.plan.Changes, &record.Change{Kind: record.Change_DEFINE, Path: t.Name, Table: t})
}

func (c *compilation) forget(t *record.Table) {
	c.expect(t.Name)
	c.tables[strings.ToLower(t.Name)] = nil
	c.plan.Changes = append(c.plan.Changes, &record.Change{Kind: record.Change_FORGET, Path: t.Name})
}

// discard forgets a table, and has its files go to the trash if they are its own.
func (c *compilation) discard(t *record.Table) {
	if c.forget(t); t.Location != "" && !t.External {
		c.clear(record.Change_DISCARD, t.Location, "")
	}
}

// clear has what is at a path go to the trash.
func (c *compilation) clear(how record.Change_Kind, at, table string) {
	c.plan.Changes = append(c.plan.Changes, &record.Change{Kind: how, Path: at, Written: table})
	c.forgetFiles(at)
}

// forgetFiles has later statements see nothing of what has been at a path.
func (c *compilation) forgetFiles(at string) {
	c.fresh[at] = true
	c.written = slices.DeleteFunc(c.written, func(w *written) bool { return within(w.path, at) })
	for _, w := range c.written {
		w.unknown = w.unknown || within(at, w.path)
	}
}

func (c *compilation) drop(s script.Drop) error {
	switch t := c.table(s.Name.Value); {
	case t == nil && s.IfExists:
	case t == nil:
		return blame(s.Name.Text, 0, noTable(s.Name.Value))
	case s.View && t.Location != "":
		return s.Name.Text.Errorf(0, "%s is a table; write DROP TABLE", t.Name)
	case !s.View && t.Location == "":
		return s.Name.Text.Errorf(0, "%s is a view; write DROP VIEW", t.Name)
	default:
		c.discard(t)
	}
	return nil
}

// aliased gives a query's columns other names, and makes them all different.
func aliased(query script.Text, aliases []string) script.Text {
	if len(aliases) == 0 {
		return query.Wrap("FROM (", ")")
	}
	return query.Wrap("FROM (", ") AS named("+nameList(aliases)+")")
}

func nameList(names []string) string {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = duck.Name(name)
	}
	return strings.Join(quoted, ", ")
}

func (c *compilation) createView(ctx context.Context, s script.CreateView) error {
	if wanted, err := c.makeWay(s.Name, true, s.OrReplace, s.IfNotExists); !wanted {
		return err
	}
	query := aliased(s.Query, s.Aliases)
	c.define(&record.Table{Name: s.Name.Value, View: query.String()}, false)
	_, err := c.bindQuery(ctx, query) // only now would it find that it reads itself
	return err
}

func (c *compilation) createTable(ctx context.Context, s script.CreateTable) error {
	if wanted, err := c.makeWay(s.Name, false, s.OrReplace, s.IfNotExists); !wanted {
		return err
	}
	t := &record.Table{Name: s.Name.Value, External: s.Location != "", Location: path.Clean(s.Location), Layout: &record.Layout{Format: s.Format, Options: s.Options}}
	switch {
	case s.Location == "" && s.External:
		return s.Source().Errorf(0, "an external table needs a LOCATION")
	case s.Location == "":
		t.Location = "/user/" + c.Owner + "/tables/" + url.PathEscape(strings.ToLower(t.Name))
	case !path.IsAbs(s.Location) || glob.Has(s.Location):
		return s.Source().Errorf(0, "LOCATION needs the path of a folder, which starts with /; for a pattern, make a view")
	}
	filled := !t.External || !s.Query.Empty()
	if filled {
		settle(t.Layout)
	}
	if err := errors.Join(c.declare(ctx, t, s.Columns, &t.Layout.Columns), c.declare(ctx, t, s.PartitionColumns, &t.Layout.Partitions)); err != nil {
		return err
	}
	var rows *algebra.Node
	if !s.Query.Empty() {
		var err error
		if rows, err = c.adopt(ctx, t, s); err != nil {
			return err
		}
	} else if err := partition(t, s); err != nil {
		return err
	}
	if err := checkStored(t.Layout); err != nil && filled {
		return s.Source().Errorf(0, "%v", err)
	}

	if c.define(t, filled); !filled {
		// It must be readable, and if it is not there it is made, as Hive does.
		_, err := c.files(ctx, t.Name, t.Layout, []string{t.Location})
		if err == nil {
			return nil
		} else if !errors.Is(err, fs.ErrNotExist) || len(t.Layout.Columns) == 0 {
			return blame(s.Name.Text, 0, err)
		}
	}
	c.plan.Changes, c.fresh[t.Location] = append(c.plan.Changes, &record.Change{Kind: record.Change_CREATE, Path: t.Location}), true
	if rows == nil {
		return nil
	}
	return c.writeTable(s.Name, t, rows, record.Change_APPEND)
}

// settle leaves nothing to be guessed about files that a table is to write for itself.
func settle(l *record.Layout) {
	if l.Format = cmp.Or(l.Format, "parquet"); l.Format == "csv" && l.Options["quote"] != "''" {
		given := l.Options
		l.Options = map[string]string{"delim": "','", "quote": `'"'`, "escape": `'"'`, "header": "true", "allow_quoted_nulls": "false"}
		maps.Copy(l.Options, given)
	}
}

// adopt gives a table the columns of its query, unless it has its own, and returns the rows.
func (c *compilation) adopt(ctx context.Context, t *record.Table, s script.CreateTable) (*algebra.Node, error) {
	query := aliased(s.Query, s.Aliases)
	if len(t.Layout.Columns) == 0 {
		b, err := c.bindQuery(ctx, query)
		if err != nil {
			return nil, err
		}
		for _, column := range b.columns[:max(len(b.columns)-len(t.Layout.Partitions), 0)] {
			t.Layout.Columns = append(t.Layout.Columns, &record.Column{Name: column.Name, Type: strings.ReplaceAll(column.Type, `"NULL"`, "INTEGER")})
		}
	}
	order := columnsOf(t.Layout)
	if err := partition(t, s); err != nil {
		return nil, err
	}
	return c.fit(ctx, t, query, order, nil)
}

// partition moves the columns of PARTITIONED BY behind the others.
func partition(t *record.Table, s script.CreateTable) error {
	l := t.Layout
	for _, name := range s.PartitionBy {
		i := slices.IndexFunc(l.Columns, func(column *record.Column) bool { return strings.EqualFold(column.Name, name) })
		if i < 0 {
			return s.Source().Errorf(0, "it is partitioned by %s, which is not one of its columns", name)
		}
		l.Partitions = append(l.Partitions, l.Columns[i])
		l.Columns = slices.Delete(l.Columns, i, i+1)
	}
	seen := map[string]bool{}
	for _, column := range columnsOf(l) {
		if seen[strings.ToLower(column.Name)] {
			return s.Source().Errorf(0, "it has the column %s twice", column.Name)
		}
		seen[strings.ToLower(column.Name)] = true
	}
	if len(l.Columns) == 0 && len(l.Partitions) > 0 {
		return s.Source().Errorf(0, "it needs a column that it is not partitioned by")
	}
	return nil
}

// declare has DuckDB read a list of columns.
func (c *compilation) declare(ctx context.Context, t *record.Table, list script.Text, columns *[]*record.Column) error {
	if list.Empty() {
		return nil
	}
	const name = `"/declared"`
	statement := list.Wrap("CREATE OR REPLACE TEMP TABLE "+name+" (", ")")
	if err := c.session.Exec(ctx, statement.String()); err != nil {
		return located(statement, err)
	}
	rows, err := c.session.Query(ctx, "DESCRIBE "+name)
	for _, row := range rows {
		column := &record.Column{Name: row[0].(string), Type: row[1].(string)}
		if *columns = append(*columns, column); row[2] == "NO" {
			t.Required = append(t.Required, column.Name)
		}
		if value, given := row[4].(string); given {
			if t.Defaults == nil {
				t.Defaults = map[string]string{}
			}
			t.Defaults[column.Name] = value
		}
	}
	return err
}
