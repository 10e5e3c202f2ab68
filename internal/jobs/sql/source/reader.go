package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

// localFiles numbers the local files of all readers, which may share a folder.
var localFiles atomic.Int64

// A Reader copies the rows of one scan to local files, batch after batch. It is not safe
// for concurrent use.
type Reader struct {
	Spares *Spares // may be set

	scan   *record.Scan
	dir    string
	pieces []piece
	locals []string
	text   *textFile // the last that was added
}

// A piece is some rows of one file.
type piece struct {
	form      *form
	file      input.File
	local     string
	rows      int64    // if there is no local file, since no stored column is wanted
	constants []string // by output, for those that come from the path
	// line finds in file the line of the nth record of local, counted from 1.
	line func(ctx context.Context, n int64) (int64, error)
}

// A form says how to read local files. Those of one form can be read together.
type form struct {
	function string
	options  options
	columns  []string // that the function yields
	values   []string // the SQL of each output, or "" for a constant
	schema   string   // whatever else must agree
}

func (f *form) equal(g *form) bool {
	return f == g || f.function == g.function && f.schema == g.schema && maps.Equal(f.options, g.options) &&
		slices.Equal(f.columns, g.columns) && slices.Equal(f.values, g.values)
}

// NewReader returns a reader that keeps its files in dir.
func NewReader(scan *record.Scan, dir string) *Reader { return &Reader{scan: scan, dir: dir} }

// Add fetches the rows that belong to a range of a file, and returns how many bytes it
// has written for them. That may be 0 even if there are rows. Explain reads f again.
// After an error, the batch is incomplete.
func (r *Reader) Add(ctx context.Context, id uint64, f input.File, offset, length int64) (staged int64, err error) {
	end := offset + min(length, f.Size-offset)
	if offset >= end {
		return 0, nil
	}
	if r.scan.Format == formatParquet {
		staged, err = r.addParquet(ctx, id, f, offset, end)
	} else {
		staged, err = r.addText(ctx, id, f, offset, end)
	}
	return staged, inFile(f.Path, err)
}

// local returns the path for a new file.
func (r *Reader) local() string {
	r.locals = append(r.locals, filepath.Join(r.dir, fmt.Sprintf("scan-%d.%s", localFiles.Add(1), r.scan.Format)))
	return r.locals[len(r.locals)-1]
}

func (r *Reader) push(p piece) {
	p.constants = make([]string, len(r.scan.Outputs))
	for i, o := range r.scan.Outputs {
		if !stored(o) {
			p.constants[i] = constant(o, p.file.Path)
		}
	}
	if n := len(r.pieces); n > 0 && p.local == "" {
		if last := &r.pieces[n-1]; last.form.equal(p.form) && slices.Equal(last.constants, p.constants) {
			last.rows += p.rows
			return
		}
	}
	r.pieces = append(r.pieces, p)
}

// Empty reports whether no row has been added since Reset.
func (r *Reader) Empty() bool { return len(r.pieces) == 0 }

// SQL returns a query of all that has been added since Reset, in that order.
func (r *Reader) SQL() string {
	if r.Empty() {
		return "SELECT " + r.outputs(func(i int) string { return cast("NULL", r.scan.Outputs[i].Type) }) + " WHERE false"
	}
	var queries []string
	for rest := r.pieces; len(rest) > 0; {
		n := 1
		for n < len(rest) && together(rest[0], rest[n]) {
			n++
		}
		queries, rest = append(queries, r.query(rest[:n])), rest[n:]
	}
	return union(queries)
}

// fileIndex is a hidden column of DuckDB's readers, unless a file has one of that name.
const fileIndex = "file_index"

func together(a, b piece) bool {
	return a.local != "" && a.form.equal(b.form) &&
		(slices.Equal(a.constants, b.constants) || !slices.ContainsFunc(a.form.columns, func(name string) bool { return fold(name) == fileIndex }))
}

// union nests long unions, since DuckDB limits the depth of a query.
func union(queries []string) string {
	if len(queries) <= 16 {
		return strings.Join(queries, " UNION ALL ")
	}
	return "SELECT * FROM ((" + union(queries[:len(queries)/2]) + ") UNION ALL (" + union(queries[len(queries)/2:]) + "))"
}

func (r *Reader) outputs(value func(int) string) string {
	all := make([]string, len(r.scan.Outputs))
	for i, o := range r.scan.Outputs {
		all[i] = value(i) + " AS " + duck.Name(o.Name)
	}
	return cmp.Or(strings.Join(all, ", "), "true AS present")
}

// alias returns a stored column's name in a query, where it cannot be empty.
func alias(name string) string { return duck.Name(cmp.Or(name, "(unnamed)")) }

// query reads pieces that go together.
func (r *Reader) query(pieces []piece) string {
	first := pieces[0]
	list := r.outputs(func(i int) string {
		if first.form.values[i] != "" {
			return first.form.values[i]
		}
		constants := make([]string, len(pieces))
		for j, p := range pieces {
			constants[j] = p.constants[i]
		}
		if !slices.ContainsFunc(constants, func(c string) bool { return c != constants[0] }) {
			return constants[0]
		}
		return "[" + strings.Join(constants, ", ") + "][piece." + fileIndex + "::BIGINT + 1]"
	})
	if first.local == "" {
		return fmt.Sprintf("SELECT %s FROM range(%d)", list, first.rows)
	}
	paths, aliases := make([]string, len(pieces)), make([]string, len(first.form.columns))
	for i, p := range pieces {
		paths[i] = p.local
	}
	for i, name := range first.form.columns {
		aliases[i] = alias(name)
	}
	return "SELECT " + list + " FROM " + call(first.form.function, paths, first.form.options) + " AS piece(" + strings.Join(aliases, ", ") + ")"
}

// Reset removes the local files, and begins a new batch.
func (r *Reader) Reset() (err error) {
	for _, local := range r.locals {
		if r.Spares.keep(local) {
			continue
		} else if failure := os.Remove(local); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, failure)
		}
	}
	r.pieces, r.locals = nil, nil
	return err
}
