package cli

import (
	"bufio"
	"cmp"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/sqlvalue"
)

// An answerFormat writes one answer. Each write is of whole lines, since progress may
// be drawn between any two.
type answerFormat interface {
	row(rows *client.Rows) error
	// end writes what was held back. If the answer is not whole, it must not look so.
	end(whole bool)
}

var answerFormats = map[string]func(io.Writer, []client.Column) answerFormat{"table": newTableFormat, "csv": newCSVFormat, "json": newJSONFormat}

func setFormat(format *string, name string) error {
	if name = strings.ToLower(name); answerFormats[name] == nil {
		return errors.New("the formats are table, csv and json")
	}
	*format = name
	return nil
}

func formatFlag(cmd *cobra.Command, format *string) {
	*format = "table"
	cmd.Flags().Func("format", "print rows in this `format`: table (the default), csv or json", func(name string) error { return setFormat(format, name) })
}

// An answerPrinter prints the answers of one script, and its progress between their rows.
type answerPrinter struct {
	format   string
	out      *bufio.Writer
	stdout   output
	stderr   io.Writer
	progress *progress
}

func (a *app) newAnswerPrinter(format string) *answerPrinter {
	// It bypasses a.stdout, whose error would be reported at exit even for a closed pipe.
	p := &answerPrinter{format: format, stdout: output{w: a.stdout.w}, stderr: a.stderr, progress: newProgress(a.stderr)}
	p.out = bufio.NewWriterSize(p, 64<<10)
	p.progress.printed = time.Now() // so that a quick query leaves nothing in a log
	return p
}

func (p *answerPrinter) Write(b []byte) (int, error) {
	p.clearProgress()
	return p.stdout.Write(b)
}

func (p *answerPrinter) clearProgress() {
	if p.progress.clear(); p.progress.width > 0 {
		p.progress.line = ""
	}
}

func (p *answerPrinter) waiting(job *client.Job) {
	_ = p.out.Flush() // p.stdout remembers
	p.progress.show(job)
}

func (p *answerPrinter) print(rows *client.Rows) error {
	defer p.clearProgress()
	for first := true; first || rows.NextResultSet(); first = false {
		// Nothing is printed for a job that fails before its first row.
		onRow := rows.Next()
		if rows.Err() != nil || rows.Columns() == nil {
			break
		}
		if !first && p.format != "json" {
			fmt.Fprintln(p.out)
		}
		if err := p.answer(rows, onRow); err != nil {
			return err
		}
	}
	return rows.Err()
}

func (p *answerPrinter) answer(rows *client.Rows, onRow bool) (err error) {
	columns := rows.Columns()
	var format answerFormat
	plan := p.format == "table" && len(columns) == 1 && columns[0].Name == "plan"
	if plan {
		format = planFormat{p.out}
	} else {
		format = answerFormats[p.format](p.rowWriter(), columns)
	}
	var n int64
	for ; onRow; onRow = rows.Next() {
		if err = cmp.Or(format.row(rows), p.stdout.err); err != nil {
			break
		}
		n++
	}
	err = cmp.Or(err, rows.Err())
	format.end(err == nil)
	if err = cmp.Or(err, p.out.Flush()); err == nil && p.format == "table" && !plan {
		p.clearProgress()
		fmt.Fprintf(p.stderr, "(%s)\n", count(n, "row"))
	}
	return err
}

// rowWriter keeps values from steering a terminal. Anything else gets them as they are.
func (p *answerPrinter) rowWriter() io.Writer {
	switch {
	case terminalWidth(p.stdout.w) == 0:
		return p.out
	case p.format == "json":
		return escaping{p.out, printableJSON}
	}
	return escaping{p.out, func(s string) string { return printable(s, "\n\t") }}
}

// A scanned is a row with one type for all its values.
type scanned[T any] struct {
	values []T
	dest   []any
}

func newScanned[T any](columns []client.Column) scanned[T] {
	s := scanned[T]{values: make([]T, len(columns))}
	for i := range s.values {
		s.dest = append(s.dest, &s.values[i])
	}
	return s
}

type planFormat struct{ w io.Writer }

func (f planFormat) row(rows *client.Rows) error {
	var line sql.NullString
	err := rows.Scan(&line)
	fmt.Fprintln(f.w, printable(strings.TrimSuffix(line.String, "\n"), "\n"))
	return err
}

func (planFormat) end(bool) {}

type csvFormat struct {
	w io.Writer
	scanned[sql.NullString]
	line []byte
}

func newCSVFormat(w io.Writer, columns []client.Column) answerFormat {
	f := &csvFormat{w: w, scanned: newScanned[sql.NullString](columns)}
	for i, c := range columns {
		f.values[i] = sql.NullString{String: c.Name, Valid: true}
	}
	f.write()
	return f
}

// write does not use encoding/csv, which cannot tell an empty string from NULL.
func (f *csvFormat) write() {
	f.line = f.line[:0]
	for _, v := range f.values {
		if v.Valid && (v.String == "" || strings.ContainsAny(v.String, ",\"\r\n")) {
			v.String = `"` + strings.ReplaceAll(v.String, `"`, `""`) + `"`
		}
		f.line = append(append(f.line, v.String...), ',')
	}
	f.line[len(f.line)-1] = '\n'
	_, _ = f.w.Write(f.line) // w remembers
}

func (f *csvFormat) row(rows *client.Rows) error {
	err := rows.Scan(f.dest...)
	if err == nil {
		f.write()
	}
	return err
}

func (*csvFormat) end(bool) {}

type jsonFormat struct {
	w io.Writer
	scanned[json.RawMessage]
	keys [][]byte
	held []byte // the last row, until it is known whether a comma follows
}

func newJSONFormat(w io.Writer, columns []client.Column) answerFormat {
	f := &jsonFormat{w: w, scanned: newScanned[json.RawMessage](columns)}
	named, taken := map[string]bool{}, map[string]bool{}
	for _, c := range columns {
		named[c.Name] = true
	}
	for _, c := range columns {
		// Most readers would keep only one of two equal keys.
		key := c.Name
		for n := 1; taken[key] || key != c.Name && named[key]; n++ {
			key = fmt.Sprint(c.Name, "_", n)
		}
		taken[key], f.keys = true, append(f.keys, sqlvalue.Value{Text: key}.JSON())
	}
	return f
}

func (f *jsonFormat) row(rows *client.Rows) error {
	if err := rows.Scan(f.dest...); err != nil {
		return err
	}
	if f.held == nil {
		fmt.Fprintln(f.w, "[")
	} else {
		fmt.Fprintf(f.w, "%s,\n", f.held)
	}
	f.held = append(f.held[:0], '{')
	for i, v := range f.values {
		f.held = append(append(append(append(f.held, f.keys[i]...), ':'), v...), ',')
	}
	f.held[len(f.held)-1] = '}'
	return nil
}

func (f *jsonFormat) end(whole bool) {
	switch {
	case !whole:
	case f.held == nil:
		fmt.Fprintln(f.w, "[]")
	default:
		fmt.Fprintf(f.w, "%s\n]\n", f.held)
	}
}
