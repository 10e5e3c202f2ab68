package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

var extensions = map[string]string{
	".parquet": formatParquet, ".parq": formatParquet, ".pq": formatParquet,
	".csv": formatCSV, ".tsv": formatCSV,
	".json": formatJSON, ".jsonl": formatJSON, ".ndjson": formatJSON,
}

// A survey is one call of Describe.
type survey struct {
	evaluator
	*Table
	dir      string
	open     Open
	root     string
	declared []duck.Column
	union    bool
	locals   int   // files made in dir
	sampled  int64 // bytes in them
}

// Describe finds the columns of the table that files make up, from a sample of them.
// They must be sorted. It uses dir, which the session may read, and leaves it as it was.
// root stands for the files in messages.
func Describe(ctx context.Context, s *duck.Session, dir string, open Open, layout *record.Layout, root string, files []File) (_ *Table, err error) {
	v := &survey{evaluator: evaluator{ctx: ctx, session: s}, Table: &Table{scan: &record.Scan{}}, open: open, root: root}
	if len(files) == 0 && len(layout.GetColumns()) == 0 {
		return nil, invalid("%s has no files to take columns from", root)
	}
	if v.dir, err = os.MkdirTemp(dir, "describe"); err != nil {
		return nil, err
	}
	defer func() {
		if failure := os.RemoveAll(v.dir); err == nil {
			err = failure
		}
	}()
	v.Files = slices.DeleteFunc(slices.Clone(files), func(f File) bool { return f.Size == 0 })
	if v.scan.Format = layout.GetFormat(); v.scan.Format == "" {
		if v.scan.Format, err = v.format(files); err != nil {
			return nil, err
		}
	}
	describe := map[string]func() error{formatParquet: v.describeParquet, formatCSV: v.describeCSV, formatJSON: v.describeJSON}[v.scan.Format]
	if describe == nil {
		return nil, invalid("%s: the format %q is not one of parquet, csv and json", root, v.scan.Format)
	}
	if v.options, err = newOptions(v.scan.Format, layout.GetOptions()); err != nil {
		return nil, err
	}
	if v.declared, err = v.resolve(layout.GetColumns()); err != nil {
		return nil, err
	}
	v.union, v.scan.Declared = v.flag("union_by_name", false), len(v.declared) > 0
	v.scan.Sparse = v.union || v.scan.Declared
	if err := describe(); v.err != nil || err != nil {
		return nil, cmp.Or(v.err, err)
	}
	if err := v.describePaths(layout, files); v.err != nil || err != nil {
		return nil, cmp.Or(v.err, err)
	}
	return v.Table, nil
}

// format goes by the first file's name, and else by what it begins with.
func (v *survey) format(files []File) (string, error) {
	if len(v.Files) > 0 {
		files = v.Files
	} else if len(files) == 0 {
		return formatParquet, nil
	}
	name := strings.ToLower(files[0].Path)
	if input.Compressed(name) {
		name = strings.TrimSuffix(name, path.Ext(name))
	}
	if format := extensions[path.Ext(name)]; format != "" || len(v.Files) == 0 {
		return cmp.Or(format, formatCSV), nil
	}
	f, err := v.open(v.ctx, files[0])
	if err != nil {
		return "", err
	}
	format, err := recognise(v.ctx, f)
	return format, inFile(f.Path, err)
}

// resolve returns columns with their types as DuckDB writes them.
func (v *survey) resolve(columns []*record.Column) ([]duck.Column, error) {
	if len(columns) == 0 {
		return nil, nil
	}
	values := make([]string, len(columns))
	for i, c := range columns {
		values[i] = cast("NULL", c.Type) + " AS " + duck.Name(c.Name)
	}
	return v.session.Describe(v.ctx, "SELECT "+strings.Join(values, ", "))
}

// local returns a path for a new file.
func (v *survey) local() string {
	v.locals++
	return filepath.Join(v.dir, fmt.Sprint(v.locals, ".sample"))
}

func (v *survey) emptyFile() (string, error) {
	path := v.local()
	return path, os.WriteFile(path, nil, 0o600)
}

// relabel returns an error of DuckDB's with other text in place of some. Its offset
// is dropped, being into a statement that the user has not written.
func relabel(err error, oldnew ...string) error {
	if e, ok := errors.AsType[*duck.Error](err); ok {
		return &duck.Error{Kind: e.Kind, Message: strings.TrimSpace(strings.NewReplacer(oldnew...).Replace(e.Message)), Offset: -1}
	}
	return err
}
