// Package oracle tells whether a cluster gives the answers that one DuckDB gives over
// the same files. Tests and benchmarks share it, and its TPC-H and TPC-DS data.
package oracle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

// tolerance is how far apart floating-point values may be, relative to their size,
// since their sums depend on the order of rows.
const tolerance = 1e-9

// An Answer is a query's columns, and DuckDB's text for each value, which is nil for NULL.
type Answer struct {
	Columns []duck.Column
	Rows    [][]*string
	Job     string // if it comes from a cluster
}

// An Oracle is one DuckDB on the files in a folder.
type Oracle struct {
	*duck.Session
	Dir string
	db  *duck.DB
}

// Open returns an oracle. The caller must close it.
func Open(ctx context.Context, dir string, threads int, memory int64) (o *Oracle, err error) {
	o = &Oracle{Dir: dir}
	if o.db, err = duck.Open(ctx, duck.Config{Dir: dir, Threads: threads, Memory: memory}); err != nil {
		return nil, err
	}
	if o.Session, err = o.db.Session(ctx); err != nil {
		o.db.Close()
		return nil, err
	}
	return o, nil
}

// Close frees the oracle's DuckDB.
func (o *Oracle) Close() {
	o.Session.Close()
	o.db.Close()
}

// Ask returns the oracle's answer.
func (o *Oracle) Ask(ctx context.Context, query string) (a Answer, err error) {
	if a.Columns, err = o.Describe(ctx, query); err == nil {
		a.Rows, err = o.Values(ctx, query)
	}
	return a, err
}

// Values returns the rows of the oracle's answer.
func (o *Oracle) Values(ctx context.Context, query string) ([][]*string, error) {
	rows, err := o.Query(ctx, "SELECT CAST(COLUMNS(*) AS VARCHAR) FROM ("+query+"\n)")
	all := make([][]*string, len(rows))
	for i, row := range rows {
		all[i] = make([]*string, len(row))
		for j, value := range row {
			if text, known := value.(string); known {
				all[i][j] = &text
			}
		}
	}
	return all, err
}

// Ask returns a cluster's answer to a script's first query.
func Ask(ctx context.Context, c *client.Client, script string, opts *client.QueryOptions) (a Answer, err error) {
	rows, err := c.Query(ctx, script, opts)
	if err != nil {
		return a, err
	}
	a, err = Read(rows)
	for rows.NextResultSet() { // to the job's end
	}
	a.Job = rows.JobID()
	return a, errors.Join(err, rows.Err(), rows.Close())
}

// Read returns the answer that rows have come to.
func Read(rows *client.Rows) (a Answer, err error) {
	for _, column := range rows.Columns() {
		a.Columns = append(a.Columns, duck.Column{Name: column.Name, Type: column.Type})
	}
	for err == nil && rows.Next() {
		row, places := make([]*string, len(a.Columns)), make([]any, len(a.Columns))
		for i := range row {
			places[i] = &row[i]
		}
		err, a.Rows = rows.Scan(places...), append(a.Rows, row)
	}
	return a, err
}

// Compare returns the first difference of got from want. The rows must be the same, and
// in the given columns they must come in the same order.
func Compare(got, want Answer, orderedBy []int) error {
	if !slices.Equal(got.Columns, want.Columns) {
		return fmt.Errorf("the columns are %v, and should be %v", got.Columns, want.Columns)
	} else if len(got.Rows) != len(want.Rows) {
		return fmt.Errorf("there are %d rows, and should be %d", len(got.Rows), len(want.Rows))
	}
	if err := want.differs(got.Rows, want.Rows, orderedBy); err != nil {
		return fmt.Errorf("in their order, %w", err)
	}
	// Sorted by exact columns first, so that rounding seldom pairs the wrong rows.
	all := want.All()
	slices.SortStableFunc(all, func(a, b int) int { return want.floats(a) - want.floats(b) })
	sorted := func(rows [][]*string) [][]*string {
		return slices.SortedFunc(slices.Values(rows), func(a, b []*string) int {
			for _, i := range all {
				if !want.same(i, a[i], b[i]) {
					return want.compare(i, a[i], b[i])
				}
			}
			return 0
		})
	}
	return want.differs(sorted(got.Rows), sorted(want.Rows), all)
}

// All returns the index of every column.
func (a Answer) All() []int {
	all := make([]int, len(a.Columns))
	for i := range all {
		all[i] = i
	}
	return all
}

func (a Answer) floats(column int) int {
	if typ := a.Columns[column].Type; typ == "DOUBLE" || typ == "FLOAT" {
		return 1
	}
	return 0
}

func (a Answer) same(column int, x, y *string) bool {
	switch {
	case x == nil || y == nil:
		return x == y
	case *x == *y || a.floats(column) == 0:
		return *x == *y
	}
	p, errP := number(*x)
	q, errQ := number(*y)
	return errP == nil && errQ == nil && (math.Abs(p-q) <= tolerance*max(math.Abs(p), math.Abs(q), 1) && !math.IsInf(p-q, 0) || math.IsNaN(p) && math.IsNaN(q))
}

// compare orders floating-point values as numbers, since as text others lie between -0.0 and 0.0.
func (a Answer) compare(column int, x, y *string) int {
	if x == nil || y == nil || a.floats(column) == 0 {
		return strings.Compare(show(x), show(y))
	}
	p, _ := number(*x)
	q, _ := number(*y)
	return cmp.Compare(p, q)
}

func number(text string) (float64, error) {
	return strconv.ParseFloat(strings.Replace(text, "-nan", "nan", 1), 64)
}

func (a Answer) differs(got, want [][]*string, columns []int) error {
	for row := range want {
		for _, i := range columns {
			if !a.same(i, got[row][i], want[row][i]) {
				return fmt.Errorf("row %d is %s, and should be %s", row+1, showRow(got[row]), showRow(want[row]))
			}
		}
	}
	return nil
}

func show(value *string) string {
	if value == nil {
		return "NULL"
	}
	return strconv.Quote(*value)
}

func showRow(row []*string) string {
	values := make([]string, len(row))
	for i, value := range row {
		values[i] = show(value)
	}
	return "(" + strings.Join(values, ", ") + ")"
}
