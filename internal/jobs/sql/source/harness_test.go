package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

var (
	background = context.Background()
	testRoot   string
	session    *duck.Session
	fileIDs    atomic.Uint64
)

func TestMain(m *testing.M) {
	var err error
	check := func() {
		if err != nil {
			panic(err)
		}
	}
	testRoot, err = os.MkdirTemp("", "source")
	check()
	defer os.RemoveAll(testRoot) //nolint:errcheck // nothing is left to tell
	db, err := duck.Open(background, duck.Config{Dir: testRoot, Memory: 1 << 30, Threads: 2})
	check()
	session, err = db.Session(background)
	check()
	m.Run()
}

// A tester is a *testing.T or a *rapid.T.
type tester interface {
	Helper()
	Fatalf(string, ...any)
}

// A fixture is a folder of files, which stands for the cluster.
type fixture struct {
	tester
	data, scratch string
	bytes, reads  atomic.Int64
}

func newFixture(t tester) *fixture {
	x := &fixture{tester: t}
	dir, err := os.MkdirTemp(testRoot, "")
	x.must(err)
	x.data, x.scratch = filepath.Join(dir, "data"), filepath.Join(dir, "scratch")
	x.must(errors.Join(os.Mkdir(x.data, 0o700), os.Mkdir(x.scratch, 0o700)))
	return x
}

func (x *fixture) must(err error) {
	x.Helper()
	if err != nil {
		x.Fatalf("%v", err)
	}
}

func (x *fixture) path(name string) string {
	path := filepath.Join(x.data, name)
	x.must(os.MkdirAll(filepath.Dir(path), 0o700))
	return path
}

func (x *fixture) write(name, content string) {
	x.must(os.WriteFile(x.path(name), []byte(content), 0o600))
}

func (x *fixture) copyTo(name, query, options string) {
	x.Helper()
	x.must(session.Exec(background, fmt.Sprintf("COPY (%s) TO '%s' (%s)", query, x.path(name), options)))
}

func (x *fixture) files() (files []File) {
	x.must(filepath.Walk(x.data, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			files = append(files, File{path, fileIDs.Add(1), info.Size()})
		}
		return err
	}))
	return files
}

type countingReader struct {
	io.ReaderAt
	x *fixture
}

func (c countingReader) ReadAt(p []byte, offset int64) (int, error) {
	c.x.bytes.Add(int64(len(p)))
	c.x.reads.Add(1)
	return c.ReaderAt.ReadAt(p, offset)
}

func (x *fixture) open(_ context.Context, f File) (input.File, error) {
	data, err := os.ReadFile(f.Path)
	return input.File{ReaderAt: countingReader{bytes.NewReader(data), x}, Path: f.Path, Size: f.Size}, err
}

func (x *fixture) tidy() {
	x.Helper()
	if left, err := os.ReadDir(x.scratch); len(left) > 0 || err != nil {
		x.Fatalf("left behind: %v, %v", left, err)
	}
}

func (x *fixture) tryDescribe(layout *record.Layout) (*Table, error) {
	x.Helper()
	defer x.tidy()
	return Describe(background, session, x.scratch, x.open, layout, x.data, x.files())
}

func (x *fixture) describe(layout *record.Layout) *Table {
	x.Helper()
	table, err := x.tryDescribe(layout)
	x.must(err)
	return table
}

func with(pairs ...string) *record.Layout {
	layout := &record.Layout{Options: map[string]string{}}
	for pair := range slices.Chunk(pairs, 2) {
		layout.Options[pair[0]] = pair[1]
	}
	return layout
}

func declare(pairs ...string) (columns []*record.Column) {
	for pair := range slices.Chunk(pairs, 2) {
		columns = append(columns, &record.Column{Name: pair[0], Type: pair[1]})
	}
	return columns
}

// scanOf scans the named columns, or all.
func scanOf(table *Table, bounds []Bound, names ...string) *record.Scan {
	if names == nil {
		for _, c := range table.Columns {
			names = append(names, c.Name)
		}
	}
	columns := make([]int, len(names))
	for i, name := range names {
		columns[i] = table.index(name)
	}
	return table.Scan(columns, names, bounds)
}

// stage adds every file in ranges of step bytes. If apart, no range profits from the one before.
func (x *fixture) stage(table *Table, scan *record.Scan, step int64, apart bool) (*Reader, error) {
	wire, err := proto.Marshal(scan)
	x.must(err)
	scan = &record.Scan{}
	x.must(proto.Unmarshal(wire, scan))
	r := NewReader(scan, x.scratch)
	for _, file := range table.Files {
		f, err := x.open(background, file)
		x.must(err)
		for offset := int64(0); offset < f.Size; offset += step {
			if apart {
				r.text = nil
			}
			if _, err := r.Add(background, file.ID, f, offset, step); err != nil {
				return r, err
			}
		}
	}
	return r, nil
}

// result returns a query's columns and then its rows, as text.
func result(query string) (string, error) {
	columns, err := session.Describe(background, query)
	if err != nil {
		return "", err
	}
	// A plain cast to VARCHAR would be pushed into read_csv, which would then convert nothing.
	rows, err := session.Query(background, "SELECT [COLUMNS(*)]::VARCHAR FROM ("+query+")")
	var b strings.Builder
	fmt.Fprintln(&b, columns)
	for _, row := range rows {
		for _, value := range row {
			fmt.Fprintf(&b, "%q ", value)
		}
		b.WriteString("\n")
	}
	return b.String(), err
}

// read returns the result of a query, in which %s stands for the scan.
func (x *fixture) read(table *Table, scan *record.Scan, step int64, query string) (string, error) {
	x.Helper()
	r, err := x.stage(table, scan, step, step%2 == 1)
	defer func() {
		x.must(r.Reset())
		x.tidy()
	}()
	if err != nil {
		return "", err
	}
	got, err := result(fmt.Sprintf(query, r.SQL()))
	if explained := r.Explain(background, session, err); explained != nil {
		err = explained
	}
	return got, err
}

func (x *fixture) equal(what, got, oracle string) {
	x.Helper()
	want, err := result(oracle)
	x.must(err)
	if got != want {
		x.Fatalf("%s gives\n%.2000s\nbut %s gives\n%.2000s", what, got, oracle, want)
	}
}

// agree checks that the whole table, cut in each of several ways, is what a query gives.
func (x *fixture) agree(layout *record.Layout, oracle string, steps ...int64) *Table {
	x.Helper()
	table := x.describe(layout)
	for _, step := range append(steps, 1<<40) {
		got, err := x.read(table, scanOf(table, nil), step, "%s")
		x.must(err)
		x.equal(fmt.Sprintf("a scan in ranges of %d", step), got, oracle)
	}
	return table
}

// direct returns the query by which one DuckDB reads the files.
func (x *fixture) direct(function string, layout *record.Layout) string {
	var paths []string
	for _, f := range x.files() {
		paths = append(paths, f.Path)
	}
	return "FROM " + function + "(" + duck.List(paths) + options(layout.GetOptions()).String() + ")"
}

// refuse checks that describing or reading the table fails for good, with all of some words.
func (x *fixture) refuse(layout *record.Layout, step int64, words ...string) {
	x.Helper()
	table, err := x.tryDescribe(layout)
	got := ""
	if err == nil {
		got, err = x.read(table, scanOf(table, nil), step, "%s")
	}
	if _, ducks := errors.AsType[*duck.Error](err); !ducks && !errors.Is(err, fs.ErrInvalid) {
		x.Fatalf("got %.100q and %v, want an error that is not retried", got, err)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) || strings.Contains(err.Error(), x.scratch) {
			x.Fatalf("the error lacks %q, or names a local file: %v", word, err)
		}
	}
}
