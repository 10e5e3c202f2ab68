package source

import (
	"bufio"
	"context"
	"errors"
	"io"
	"math"
	"os"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
	"github.com/fallow/fallow/internal/record"
)

// pieceSize is less than DuckDB gives to one thread. So it never has to guess where a
// record starts, as it does in the middle of a file.
const pieceSize = 4 << 20

// A textFile is what the top of a file says about the rest.
type textFile struct {
	id      uint64
	source  text.File
	scanner *text.Scanner
	form    *form
	first   int64 // where its rows begin
	whole   bool
	// keep reports whether a record is a row. If it is nil, the file is not made of records.
	keep func(record []byte) (bool, error)
	trim func(row []byte) []byte // may be nil
	lead string                  // is written before the rows of each local file, as one record
	// unbroken says that the records may be parts of rows, and so must stay in one local file.
	unbroken bool
	// No record starts from gap up to the scanner's offset.
	gap int64
}

func textSource(scan *record.Scan, f input.File) text.File {
	return text.File{File: f, Compression: scan.Compression, Encoding: scan.Encoding, MaxRecord: scan.MaxRecord}
}

// atEnd reports whether an error of a scanner's is the end of its text.
func atEnd(err error) bool { return err == io.EOF } //nolint:errorlint // a failed read may wrap it

// openText returns a file whose scanner is at its first row. The caller must close that.
func openText(ctx context.Context, scan *record.Scan, f input.File) (*textFile, error) {
	t := &textFile{source: textSource(scan, f)}
	var err error
	if t.scanner, err = t.source.Open(ctx); err != nil {
		return nil, err
	}
	if t.whole = t.scanner.Whole(); scan.Format == formatCSV {
		err = t.beginCSV(scan)
	} else {
		err = t.beginJSON(scan)
	}
	if err != nil {
		t.scanner.Close()
		return nil, err
	}
	t.first = t.scanner.Offset()
	return t, nil
}

func (r *Reader) addText(ctx context.Context, id uint64, f input.File, start, end int64) (staged int64, err error) {
	t := r.text
	r.text = nil
	switch {
	case start > 0 && textSource(r.scan, f).Compressed():
		return 0, nil
	case t != nil && t.id == id && t.source.Size == f.Size && t.source.Path == f.Path && (!t.whole || start > 0):
		t.scanner.Resume(ctx, f)
	default:
		if t, err = openText(ctx, r.scan, f); err != nil {
			return 0, err
		}
		defer t.scanner.Close()
	}
	s := t.scanner
	switch {
	case t.whole && start > 0:
		end = 0
	case t.whole:
		end = math.MaxInt64
	case start > s.Offset():
		err = s.Advance(start, s.Offset())
	case start < t.gap:
		err = s.Advance(start, t.first)
	}
	s.Expect(min(end, math.MaxInt64/2))
	for more := s.Offset() < end; more && err == nil; {
		p := piece{form: t.form, file: f, local: r.local(), line: t.locator(r.scan, f, s.Offset())}
		var size int64
		size, err = writeLocal(p.local, func(w io.Writer) (err error) {
			if more = false; t.keep == nil {
				return s.CopyAll(w)
			}
			_, more, err = t.copyRows(w, end, math.MaxInt64, pieceSize)
			return err
		})
		if staged += size; size > 0 && err == nil {
			r.push(p)
		}
	}
	if err == nil {
		t.id, t.gap, r.text = id, end, t
	}
	return staged, err
}

// copyRows writes the rows that start before end, but stops after so many rows or bytes.
func (t *textFile) copyRows(w io.Writer, end, maxRows, maxBytes int64) (rows int64, more bool, err error) {
	s, out := t.scanner, bufio.NewWriterSize(w, 128<<10)
	for start := s.Offset(); s.Offset() < end; {
		at := s.Offset()
		if more = rows == maxRows || at-start >= maxBytes && !t.unbroken; more {
			break
		}
		record, err := s.Next()
		if atEnd(err) {
			break
		} else if err != nil {
			return rows, false, err
		}
		if keep, err := t.keep(record); err != nil {
			return rows, false, s.Blame(at, err)
		} else if !keep {
			continue
		}
		if t.trim != nil {
			record = t.trim(record)
		}
		// The writer keeps its first error.
		if rows++; rows == 1 {
			_, _ = out.WriteString(t.lead)
		}
		_, _ = out.Write(record)
		if err := out.WriteByte('\n'); err != nil {
			return rows, false, err
		}
	}
	return rows, more, out.Flush()
}

// locator returns piece.line for the rows from an offset on.
func (t *textFile) locator(scan *record.Scan, f input.File, offset int64) func(context.Context, int64) (int64, error) {
	return func(ctx context.Context, n int64) (int64, error) {
		t, err := openText(ctx, scan, f)
		if err != nil {
			return 0, err
		}
		s := t.scanner
		defer s.Close()
		if t.keep == nil {
			if _, err := s.CopyValues(io.Discard, n-1); err != nil {
				return 0, err
			}
			return s.Line(s.Offset())
		}
		if !t.whole {
			err = s.Advance(offset, offset)
		}
		if t.lead != "" {
			n--
		}
		for err == nil {
			var record []byte
			at := s.Offset()
			if record, err = s.Next(); err != nil || at < offset {
				continue
			}
			if keep, _ := t.keep(record); keep {
				if n--; n <= 0 {
					return s.Line(at)
				}
			}
		}
		return 0, err
	}
}

// A lazyFile is made by the first byte that is written to it.
type lazyFile struct {
	path string
	file *os.File
	size int64
}

func (l *lazyFile) Write(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	if l.file == nil {
		if l.file, err = os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return 0, err
		}
	}
	n, err = l.file.Write(p)
	l.size += int64(n)
	return n, err
}

// writeLocal returns the size of the file that write fills. If that is 0, there is none.
func writeLocal(path string, write func(io.Writer) error) (int64, error) {
	l := &lazyFile{path: path}
	err := write(l)
	if l.file != nil {
		err = errors.Join(err, l.file.Close())
	}
	return l.size, err
}

// textForm returns the form of local files that have these fields.
func textForm(scan *record.Scan, function string, o options, fields []*record.Column) *form {
	f := &form{function: function, options: o.with(options{"columns": columnsOption(fields)}), values: make([]string, len(scan.Outputs))}
	for _, c := range fields {
		f.columns = append(f.columns, c.Name)
	}
	at := positions(f.columns)
	for i, output := range scan.Outputs {
		if _, ok := at[fold(output.GetStored())]; ok && stored(output) {
			f.values[i] = alias(output.GetStored())
		} else if stored(output) {
			f.values[i] = cast("NULL", output.Type)
		}
	}
	return f
}
