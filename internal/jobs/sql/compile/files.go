package compile

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/jobs/sql/algebra"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source"
	"github.com/fallow/fallow/internal/record"
)

// Descriptions are remembered, within these bounds.
const (
	maxDescribed      = 256
	maxDescribedFiles = 2000
)

// written is rows that a script's statements have put at a path. Later ones take them
// from the stage that writes them, since no file is in place before the job's end.
type written struct {
	path    string
	suffix  string // of its files' names
	depth   int    // how many folders lie between
	columns []duck.Column
	rows    []*algebra.Shared
	// unknown is set if they replace some partitions, which only the rows can tell.
	unknown bool
}

// rootOf returns the part of a pattern before any wildcard.
func rootOf(pattern string) string {
	for pattern = path.Clean(pattern); glob.Has(pattern); {
		pattern = path.Dir(pattern)
	}
	return pattern
}

func within(name, dir string) bool {
	return name == dir || strings.HasPrefix(name, strings.TrimSuffix(dir, "/")+"/")
}

// overlap reports whether a pattern could name a file at or under a path.
func overlap(pattern, name string) bool {
	elements := strings.Split(name, "/")
	for i, element := range strings.Split(path.Clean(pattern), "/") {
		if i == len(elements) || element == "**" {
			break
		} else if matches, _ := path.Match(element, elements[i]); !matches && element != elements[i] && !strings.ContainsAny(element, "{}!") {
			return false
		}
	}
	return true
}

// whole reports whether a pattern names all of w's files, and nothing else that is written.
func (w *written) whole(pattern string) bool {
	if pattern = path.Clean(pattern); pattern == w.path || !within(pattern, w.path) {
		return pattern == w.path
	}
	elements := strings.Split(strings.TrimPrefix(pattern, w.path+"/"), "/")
	folders, name := elements[:len(elements)-1], elements[len(elements)-1]
	if slices.ContainsFunc(folders, func(e string) bool { return e != "*" && e != "**" }) {
		return false
	}
	deep := slices.Contains(folders, "**") && len(folders) <= w.depth+1
	if name == "*" || name == "**" {
		return deep || len(folders) <= w.depth // a folder stands for all under it
	}
	suffix, found := strings.CutPrefix(strings.TrimPrefix(name, "part-"), "*")
	return found && strings.HasSuffix(w.suffix, suffix) && (deep || len(folders) == w.depth)
}

// writtenAt returns what the script has written where a pattern reads.
func (c *compilation) writtenAt(pattern string) (found *written, err error) {
	for _, w := range c.written {
		switch {
		case w.whole(pattern) && !w.unknown:
			found = w
		case overlap(pattern, w.path):
			return nil, fault.Newf(fs.ErrInvalid, "an earlier statement writes %s, and no file is there until the whole script has succeeded; "+
				"a later one can read exactly that path or table, unless only some of its partitions were replaced", w.path)
		}
	}
	return found, nil
}

// list returns the files of a pattern, but for those that tools hide: _SUCCESS and the like.
func (c *compilation) list(pattern string) (files []source.File, err error) {
	root := rootOf(pattern)
	for gone := range c.fresh {
		if within(root, gone) {
			return nil, nil
		}
	}
	pieces, err := c.cluster.List(pattern)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Newf(fs.ErrNotExist, "no file is at %s", pattern)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", pattern, err)
	}
	for _, p := range pieces {
		hidden := slices.ContainsFunc(strings.Split(strings.TrimPrefix(p.Path, root), "/"), func(name string) bool {
			return strings.HasPrefix(name, ".") || strings.HasPrefix(name, "_") && !strings.Contains(name, "=")
		})
		for gone := range c.fresh {
			hidden = hidden || within(p.Path, gone)
		}
		if !hidden {
			files = append(files, source.File{Path: p.Path, ID: p.File, Size: p.FileSize})
		}
	}
	slices.SortFunc(files, func(a, b source.File) int { return strings.Compare(a.Path, b.Path) })
	return files, nil
}

// files returns the rows that are at some patterns, or will be by then.
func (c *compilation) files(ctx context.Context, label string, layout *record.Layout, patterns []string) (*relation, error) {
	var files []source.File
	var pending []*written
	for _, pattern := range patterns {
		w, err := c.writtenAt(pattern)
		if err != nil {
			return nil, err
		}
		found, err := c.list(pattern)
		if w != nil {
			pending = append(pending, w)
		}
		if err != nil && (w == nil || !errors.Is(err, fs.ErrNotExist)) {
			return nil, err
		}
		files = append(files, found...)
	}

	r := new(relation)
	var table *source.Table
	switch {
	case len(files) > 0 || len(layout.Columns) > 0:
		var err error
		if table, err = c.describeFiles(ctx, layout, rootOf(patterns[0]), files); err != nil {
			return nil, err
		}
		for _, column := range table.Columns {
			r.columns = append(r.columns, duck.Column{Name: column.Name, Type: column.Type})
		}
	case len(pending) > 0:
		r.columns = pending[0].columns
	default:
		return nil, fault.Newf(fs.ErrNotExist, "no file is at %s, so its columns are unknown", strings.Join(patterns, ", "))
	}
	var shared []*algebra.Shared
	var shapes [][]*algebra.Column
	for _, w := range pending {
		for _, s := range w.rows {
			if !slices.Equal(w.columns, r.columns) {
				return nil, fault.Newf(fs.ErrInvalid, "an earlier statement adds rows to %s whose columns differ from those that are read here", w.path)
			}
			shared, shapes = append(shared, s), append(shapes, s.Node.Columns)
		}
	}
	r.rows = func() *algebra.Node {
		var parts []*algebra.Node
		if table != nil && (len(table.Files) > 0 || len(shared) == 0) {
			parts = append(parts, c.scan(label, table))
		}
		for i, s := range shared {
			parts = append(parts, s.Use(shapes[i], c.columns.Copy(shapes[i])))
		}
		if len(parts) == 1 {
			return parts[0]
		}
		return c.columns.Union(parts...)
	}
	return r, nil
}

// describeFiles may use what it learnt for another user: that these files may be read
// has been checked by listing them.
func (c *compilation) describeFiles(ctx context.Context, layout *record.Layout, root string, files []source.File) (*source.Table, error) {
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(layout)
	if err != nil {
		return nil, err
	}
	key := sha256.Sum256(fmt.Appendf(encoded, "%q %q %#v", root, fmt.Sprint(forDuckDB(c.settings)), files))
	if table := c.described[key]; table != nil {
		return table, nil
	}
	dir, err := os.MkdirTemp(c.dir, "")
	if err != nil {
		return nil, err
	}
	table, err := source.Describe(ctx, c.session, dir, c.open, layout, root, files)
	if err = errors.Join(err, os.RemoveAll(dir)); err == nil && len(files) <= maxDescribedFiles {
		if len(c.described) == maxDescribed {
			clear(c.described)
		}
		c.described[key] = table
	}
	return table, err
}

func (c *compilation) scan(name string, t *source.Table) *algebra.Node {
	n := &algebra.Node{Op: algebra.Scan, Table: &algebra.Table{Name: name, Table: t, Files: t.Files, Share: 1}}
	for i, field := range t.Columns {
		column := c.columns.New(field.Type)
		column.Label, column.Field = field.Name, i
		column.Stats = algebra.Stats{Distinct: field.Distinct, Min: field.Min, Max: field.Max, Ranged: field.Ranged, Width: field.Width, Origin: n.Table}
		if field.Distinct == 0 && field.Ranged && algebra.Integral(field.Type) {
			column.Distinct = min(field.Max-field.Min+1, t.Rows)
		}
		n.Columns = append(n.Columns, column)
	}
	return n
}
