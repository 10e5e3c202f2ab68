package oracle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/split"
)

// A Suite is TPC-H or TPC-DS, as DuckDB's extensions have them. Results from these are
// not the TPC's audited benchmarks, and cannot be compared with those.
type Suite string

// The suites.
const (
	TPCH  Suite = "tpch"
	TPCDS Suite = "tpcds"
)

// Generate writes a suite's tables as Parquet, each in a folder under the oracle's. If
// rowGroup is not 0, it is the rows in each of Parquet's groups.
func (o *Oracle) Generate(ctx context.Context, s Suite, scale float64, rowGroup int) error {
	steps, options := 1, "FORMAT parquet"
	if s == TPCH {
		steps = int(math.Ceil(scale)) // which bounds the memory
	}
	if rowGroup > 0 {
		options += fmt.Sprint(", ROW_GROUP_SIZE ", rowGroup)
	}
	for step := range steps {
		call := fmt.Sprintf("CALL dsdgen(sf = %v)", scale)
		if s == TPCH {
			call = fmt.Sprintf("CALL dbgen(sf = %v, children = %d, step = %d)", scale, steps, step)
		}
		if err := o.Exec(ctx, call); err != nil {
			return err
		}
		tables, err := o.Query(ctx, "SELECT table_name, estimated_size FROM duckdb_tables()")
		for i := 0; i < len(tables) && err == nil; i++ {
			name := tables[i][0].(string)
			statements := []string{fmt.Sprintf("COPY %s TO %s (%s)", name, duck.Literal(filepath.Join(o.Dir, name, fmt.Sprintf("part-%05d.parquet", step))), options), "DROP TABLE " + name}
			if step > 0 && tables[i][1] == int64(0) {
				statements = statements[1:]
			}
			err = cmp.Or(os.MkdirAll(filepath.Join(o.Dir, name), 0o755), o.Exec(ctx, statements...))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Tables makes a view of each folder of Parquet files under the oracle's, and returns their sizes.
func (o *Oracle) Tables(ctx context.Context) (sizes map[string]int64, err error) {
	files, err := filepath.Glob(filepath.Join(o.Dir, "*", "*.parquet"))
	sizes = map[string]int64{}
	for i := 0; i < len(files) && err == nil; i++ {
		dir := filepath.Dir(files[i])
		var info fs.FileInfo
		if info, err = os.Stat(files[i]); err == nil {
			sizes[filepath.Base(dir)] += info.Size()
			err = o.Exec(ctx, "CREATE OR REPLACE VIEW "+duck.Name(filepath.Base(dir))+" AS FROM "+duck.Literal(dir+"/*.parquet"))
		}
	}
	return sizes, err
}

// Load copies tables to folders under dir in a cluster, and makes each an external table.
func (o *Oracle) Load(ctx context.Context, c *client.Client, dir string, tables map[string]int64) error {
	var script strings.Builder
	for name := range tables {
		if err := Upload(ctx, c, filepath.Join(o.Dir, name), dir+"/"+name); err != nil {
			return err
		}
		fmt.Fprintf(&script, "CREATE EXTERNAL TABLE %s STORED AS PARQUET LOCATION %s;\n", duck.Name(name), duck.Literal(dir+"/"+name))
	}
	return c.Exec(ctx, script.String(), nil)
}

// Upload copies a local file or folder to a cluster.
func Upload(ctx context.Context, c *client.Client, from, to string) error {
	return filepath.WalkDir(from, func(local string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		f, err := os.Open(local)
		if err != nil {
			return err
		}
		w, err := c.Create(ctx, to+strings.TrimPrefix(local, from), nil)
		if err == nil {
			defer w.Abort()
			if _, err = io.Copy(w, f); err == nil {
				err = w.Close()
			}
		}
		return errors.Join(err, f.Close())
	})
}

// Queries returns a suite's queries in order.
func (o *Oracle) Queries(ctx context.Context, s Suite) (queries []string, err error) {
	rows, err := o.Query(ctx, fmt.Sprintf("SELECT query FROM %s_queries() ORDER BY query_nr", s))
	for _, row := range rows {
		queries = append(queries, strings.TrimRight(row[0].(string), "; \n"))
	}
	return queries, err
}

// Gathers returns a query's largest table, and whether by EXPLAIN some task gets its
// rows before they have been summed up or cut short.
func Gathers(ctx context.Context, c *client.Client, query string, sizes map[string]int64, opts *client.QueryOptions) (largest string, gathered bool, err error) {
	plan, err := Ask(ctx, c, "EXPLAIN "+query, opts)
	if err != nil {
		return "", false, err
	}
	for _, row := range plan.Rows {
		line := strings.TrimSpace(*row[0])
		if scan, ok := strings.CutPrefix(line, "scan "); ok {
			if name := strings.TrimSuffix(strings.Fields(scan)[0], ":"); sizes[name] > sizes[largest] {
				largest = name
			}
		} else if whole, ok := strings.CutPrefix(line, split.WholePrefix); ok {
			return largest, slices.Contains(strings.Split(whole, ", "), largest), nil
		}
	}
	return "", false, errors.New("EXPLAIN does not say which tables are gathered")
}
