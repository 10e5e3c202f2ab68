package client

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/sqlvalue"
	"github.com/fallow/fallow/internal/wire"
)

// A Column is one of an answer's.
type Column struct {
	Name string
	Type string // as DuckDB names it, such as BIGINT, DECIMAL(18,2) or VARCHAR[]
}

// Rows reads the answers of a script, one for each statement that returns rows, much as
// sql.Rows does. It starts before the first row of the first answer. Rows arrive while
// the job runs, so they are the whole answer only if Err is nil at the end. It is not
// safe for concurrent use.
type Rows struct {
	job     *follower
	list    *wire.AnswerList
	release func() error // nil unless the job is ours to cancel

	answer int
	lines  *bufio.Reader // nil once the answer has ended
	row    *sqlvalue.Row
	onRow  bool
	closed bool
	err    error
}

func newRows(job *follower, list *wire.AnswerList) *Rows {
	r := &Rows{job: job, list: list}
	if len(list.Answers) > 0 {
		r.begin(0)
	}
	return r
}

// own ties the job and its answers to r and its context.
func (r *Rows) own() {
	release := sync.OnceValue(func() error { return r.job.release(r.list.Answers) })
	stop := context.AfterFunc(r.job.ctx, func() { _ = release() }) // Close has the error
	r.release = func() error {
		stop()
		return release()
	}
}

func (r *Rows) begin(answer int) {
	a := r.list.Answers[answer]
	var text io.Reader = bytes.NewReader(a.Rows)
	if len(a.Folders) > 0 {
		text = newPartReader(r.job, a)
	}
	r.answer, r.lines, r.row, r.onRow = answer, bufio.NewReaderSize(text, minReadAhead), sqlvalue.NewRow(a.Columns), false
}

func (r *Rows) onLast() bool { return r.answer+1 >= len(r.list.Answers) }

// finish closes r, after waiting for the job unless there is an error already.
func (r *Rows) finish(err error) {
	if r.err = err; err == nil {
		r.err = r.job.wait()
	}
	_ = r.Close() // the caller's own Close has the error
}

// JobID returns the id of the script's job, which is empty if it needed none.
func (r *Rows) JobID() string { return r.job.id }

// Settings returns the settings as they are at the script's end. Pass them to the next
// Query to carry on where this one stops.
func (r *Rows) Settings() map[string]string { return r.list.Settings }

// Columns describes the current answer. It is nil if the script has none.
func (r *Rows) Columns() (columns []Column) {
	if len(r.list.Answers) > 0 {
		for _, c := range r.list.Answers[r.answer].Columns {
			columns = append(columns, Column{c.Name, c.Type})
		}
	}
	return columns
}

// Next moves to the answer's next row, and reports whether there is one. At the end of
// the last answer it waits for the job to end, and closes r.
func (r *Rows) Next() bool {
	if r.onRow = false; r.closed {
		return false
	}
	if r.lines != nil {
		line, err := r.lines.ReadString('\n')
		switch {
		case r.job.ctx.Err() != nil:
			err = context.Cause(r.job.ctx)
		case err == io.EOF && line == "": //nolint:errorlint // an error that wraps EOF is no end of the rows
			r.lines, err = nil, nil
		case err == nil || err == io.EOF: //nolint:errorlint // likewise
			err = r.row.Read(line)
			r.onRow = err == nil
		}
		if err != nil {
			r.finish(err)
			return false
		}
	}
	if !r.onRow && r.onLast() {
		r.finish(nil)
	}
	return r.onRow
}

// NextResultSet moves to before the first row of the next answer, and reports whether
// there is one. If not, it waits for the job to end, and closes r.
func (r *Rows) NextResultSet() bool {
	switch {
	case r.closed:
	case r.onLast():
		r.finish(nil)
	default:
		r.begin(r.answer + 1)
	}
	return !r.closed
}

// Scan copies the row's values to what dest point to, one for each column:
//
//   - a string or sql.NullString gets DuckDB's text for any value;
//   - a bool, integer, float or big.Int gets a value that fits;
//   - a time.Time gets a date or timestamp, in UTC unless it has a zone;
//   - a time.Duration gets an interval that has no months;
//   - a []byte gets the bytes of a BLOB;
//   - a json.RawMessage gets any value as JSON, with NaN and infinities as strings;
//   - a slice, map or struct gets a nested value or JSON, by way of encoding/json;
//   - a sql.Scanner or encoding.TextUnmarshaler gets what it expects;
//   - an any gets nil, bool, int64, *big.Int (for the types that may not fit), float64,
//     []byte, time.Time, decoded JSON with json.Number, or else a string, as for DECIMAL.
//
// NULL needs a pointer to one of these, a sql.Null, or another type that can be nil.
func (r *Rows) Scan(dest ...any) error {
	if !r.onRow {
		return errors.New("there is no row to scan; call Scan only after Next has returned true")
	}
	if len(dest) != len(r.row.Values) {
		return fault.Newf(fs.ErrInvalid, "Scan has %d destinations, but the row has %d columns", len(dest), len(r.row.Values))
	}
	for i, v := range r.row.Values {
		if err := v.Scan(dest[i]); err != nil {
			return fmt.Errorf("scan column %q: %w", r.list.Answers[r.answer].Columns[i].Name, err)
		}
	}
	return nil
}

// Err returns the error, if any, that ended the rows or their job.
func (r *Rows) Err() error { return r.err }

// Close ends the reading. For rows from Query it cancels the job if that still runs,
// even if it has statements yet to write, and frees its answers. It may be called again.
func (r *Rows) Close() error {
	r.closed, r.onRow, r.lines = true, false, nil
	if r.release == nil {
		return nil
	}
	return r.release()
}
