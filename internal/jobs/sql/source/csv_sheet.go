package source

import (
	"bufio"
	"bytes"
	"cmp"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
	"github.com/fallow/fallow/internal/record"
)

// A sheet is one CSV file that is being sniffed. Its sample is in UTF-8, and has no
// empty rows, no sep= line and, once they are found, no titles.
type sheet struct {
	survey *survey
	sample
	limit     int64  // rows in the sample
	announced string // the delimiter of a sep= line
	titles    int64
	headings  []string
	sniffed
}

// sniffed is what DuckDB makes of a sample.
type sniffed struct {
	delimiter, quote, escape, comment string
	skip                              int
	header                            bool
	columns                           []duck.Column
	formats                           map[string]string // of dates and timestamps, by option
}

func (s sniffed) typed() bool {
	return slices.ContainsFunc(s.columns, func(c duck.Column) bool { return c.Type != "VARCHAR" })
}

func (s sniffed) syntax() text.Syntax {
	return syntax(&record.Scan_Dialect{Delimiter: s.delimiter, Quote: s.quote, Escape: cmp.Or(s.escape, s.quote), Comment: s.comment})
}

func (h *sheet) hasRows() bool { return h.rows > 1 || !h.header }

func (v *survey) newSheet(file File, rows int64) (*sheet, error) {
	f, err := v.open(v.ctx, file)
	if err != nil {
		return nil, err
	}
	h := &sheet{survey: v, sample: sample{file: f}, limit: rows}
	return h, h.resample(0)
}

// open returns a scanner below what the options skip. The caller must close it.
func (h *sheet) open() (*text.Scanner, error) {
	v := h.survey
	s, err := textSource(v.scan, h.file).Open(v.ctx)
	if err != nil {
		return nil, err
	}
	if !v.scan.Declared && v.scan.Dialect.Delimiter != "" && bytes.Contains(s.Head(), []byte{0}) && !utf8.Valid(s.Head()) || bytes.HasPrefix(s.Head(), []byte("\x00")) {
		err = invalid("it is not text, nor Parquet; save it as CSV")
	} else {
		h.announced, err = skipTop(s, v.scan.Dialect)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// resample replaces the sample with the lines from an offset on.
func (h *sheet) resample(from int64) error {
	// Since the dialect is not known, a line is taken to continue a row after an odd
	// number of quotes, for so many lines at most.
	const maxRowLines = 1000
	v, d := h.survey, h.survey.scan.Dialect
	s, err := h.open()
	if err != nil {
		return err
	}
	defer s.Close()
	if s.Syntax = (text.Syntax{}); h.size > 0 {
		if err := os.Remove(h.local); err != nil {
			return err
		}
		v.sampled -= h.size
	}
	blank := " " + strings.Join(delimiters, "") + d.Delimiter + h.announced
	h.sample, err = v.take(h.file, s, func(w io.Writer) (rows int64, more bool, err error) {
		out, quotes, lines := bufio.NewWriterSize(w, 64<<10), 0, 0
		for rows < h.limit {
			at := s.Offset()
			line, err := s.Next()
			switch {
			case atEnd(err):
				return rows + int64(min(lines, 1)), false, out.Flush()
			case err != nil:
				return 0, false, err
			case !d.IgnoreErrors && !utf8.Valid(line):
				return 0, false, s.Blame(at, errEncoding)
			case at < from || len(bytes.TrimLeft(line, blank)) == 0:
				continue
			}
			_, _ = out.Write(line) // the writer keeps its first error
			if err := out.WriteByte('\n'); err != nil {
				return 0, false, err
			}
			if quotes, lines = quotes+bytes.Count(line, []byte(cmp.Or(d.Quote, "\n"))), lines+1; quotes%2 == 0 || lines == maxRowLines {
				rows, quotes, lines = rows+1, 0, 0
			}
		}
		return rows, true, out.Flush()
	})
	return err
}

// options returns those with which to sniff the sample.
func (h *sheet) options() options {
	v := h.survey
	o := v.options.only(slices.Concat(rowOptions, dialectOptions, schemaOptions)...)
	if h.announced != "" {
		o["delim"] = duck.Literal(h.announced)
	}
	if v.options.has("skip") || h.titles > 0 {
		o["skip"] = "0"
	}
	if v.union {
		delete(o, "types") // which may name the columns of other files
	}
	if len(v.declared) > 0 {
		o["columns"] = columnsOption(fields(v.declared))
	}
	return o
}

func (h *sheet) sniff(o options) error {
	v := h.survey
	rows, err := v.session.Query(v.ctx, `SELECT Delimiter, Quote, Escape, Comment, SkipRows::BIGINT, HasHeader, DateFormat, TimestampFormat,
		[c.name FOR c IN Columns], [c.type FOR c IN Columns] FROM sniff_csv(`+duck.Literal(h.local)+o.with(options{"force_match": "true"}).String()+")")
	if err != nil {
		return relabel(err, h.local, h.file.Path)
	}
	row := rows[0]
	word := func(i int) string {
		s, _ := row[i].(string)
		return strings.Trim(strings.TrimPrefix(s, "(empty)"), "\x00")
	}
	h.sniffed = sniffed{
		delimiter: word(0), quote: word(1), escape: word(2), comment: word(3), skip: int(row[4].(int64)), header: row[5].(bool),
		formats: map[string]string{},
	}
	for i, option := range []string{"dateformat", "timestampformat"} {
		if word(6+i) != "" {
			h.formats[option] = word(6 + i)
		}
	}
	for i, name := range row[8].([]any) {
		h.columns = append(h.columns, duck.Column{Name: name.(string), Type: row[9].([]any)[i].(string)})
	}
	return nil
}

// examine sniffs the file. What the leading one shows of its numbers holds for all.
func (h *sheet) examine(leading bool) error {
	v := h.survey
	err := h.sniff(h.options())
	if err != nil && len(v.declared) > 0 {
		// A row does not fit the columns. The task that meets it will know its line.
		o := h.options()
		delete(o, "columns")
		err = h.sniff(o)
	}
	if err != nil || len(h.columns) == 1 && len(v.declared) != 1 {
		if err := cmp.Or(h.findRagged(), unsniffable(err)); err != nil {
			return err
		}
	}
	if err := h.dropTitles(); err != nil {
		return err
	}
	if leading && h.delimiter == ";" && !v.options.has("decimal_separator") && !v.options.has("thousands") && len(v.declared) == 0 {
		return h.tryDecimalComma()
	}
	return nil
}

// tryDecimalComma adopts that if it makes numbers of some text, and spoils no others.
func (h *sheet) tryDecimalComma() error {
	v, before := h.survey, h.sniffed
	if data, err := os.ReadFile(h.local); err != nil || !bytes.Contains(data, []byte(",")) {
		return err
	}
	comma := options{"decimal_separator": "','"}
	better := false
	if h.sniff(h.options().with(comma).with(options{"delim": "';'"})) == nil && len(h.columns) == len(before.columns) {
		for i, c := range before.columns {
			if c.Type != h.columns[i].Type {
				if better = c.Type == "VARCHAR"; !better {
					break
				}
			}
		}
	}
	if better && h.header == before.header {
		v.options = v.options.with(comma)
	} else {
		h.sniffed = before
	}
	return v.ctx.Err()
}
