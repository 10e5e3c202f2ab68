package source

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
	"github.com/fallow/fallow/internal/record"
)

// maxTitles is how far down a header is looked for.
const maxTitles = 64

var (
	delimiters = []string{",", ";", "\t", "|"}
	// separatorLine is how a file tells a spreadsheet its delimiter.
	separatorLine = regexp.MustCompile(`^"?(?i:sep)=([^"])"?[,;\t|]*$`)

	errEncoding = invalid("the text is not UTF-8; name its encoding, as in encoding='latin-1' or encoding='windows-1252'")
	errUnclosed = invalid("a quote in the row is never closed; mend it, or set quote='' if the file has no quoting")
	errBlankRow = invalid("the row has nothing but delimiters; set blank_rows='skip' to leave such rows out, or blank_rows='keep' to read them as NULLs")
)

func syntax(d *record.Scan_Dialect) text.Syntax {
	first := func(s string) byte { return (s + "\x00")[0] }
	return text.Syntax{Delimiter: []byte(cmp.Or(d.Delimiter, "\x00")), Quote: first(d.Quote), Escape: first(d.Escape), Comment: first(d.Comment)}
}

// loose reports whether only DuckDB can say where a row ends.
func loose(d *record.Scan_Dialect) bool { return d.Lax && d.Quote+d.Escape != "" }

// skipTop passes over a sep= line, whose delimiter it returns, and over the records that
// the dialect skips. That line is one of them.
func skipTop(s *text.Scanner, d *record.Scan_Dialect) (delimiter string, err error) {
	skip := d.Skip
	line, err := s.Next()
	if m := separatorLine.FindSubmatch(line); m != nil {
		delimiter, skip = string(m[1]), skip-1
	} else {
		s.Unread()
	}
	if s.Syntax = syntax(d); delimiter != "" {
		s.Syntax.Delimiter = []byte(delimiter)
	}
	for ; skip > 0 && err == nil; skip-- {
		_, err = s.Next()
	}
	if atEnd(err) {
		err = nil
	}
	return delimiter, err
}

// filled returns how many cells are not empty.
func filled(cells []string) (n int) {
	for _, cell := range cells {
		if strings.TrimSpace(cell) != "" {
			n++
		}
	}
	return n
}

// isTitle reports whether a row has too little in it to be the header of so many columns.
func isTitle(cells []string, columns int) bool { return columns > 1 && 2*filled(cells) <= columns }

// headings returns the names by which a header's cells are matched with those of other files.
func headings(cells []string) []string {
	names := make([]string, len(cells))
	for i, cell := range cells {
		names[i] = cmp.Or(strings.TrimSpace(cell), fmt.Sprint("column", i))
	}
	return distinct(names)
}

func (t *textFile) beginCSV(scan *record.Scan) error {
	s, d := t.scanner, scan.Dialect
	announced, err := skipTop(s, d)
	if err != nil {
		return err
	}
	fields, err := readHeader(s, scan)
	if err != nil {
		return err
	}
	delimiter := strings.Trim(string(s.Syntax.Delimiter), "\x00")
	o, local := options(scan.Options).with(options{"delim": duck.Literal(delimiter)}), fields
	if scan.Declared && d.Quote == "" {
		h := newHiveRows(s.Syntax, fields, o)
		t.trim, local = h.mend, h.local()
	}
	t.form = textForm(scan, "read_csv", o, local)
	// DuckDB treats the top of a file specially, with its marks and empty lines.
	t.lead = "-\n"
	if loose(d) {
		s.Syntax.Quote, t.whole, t.unbroken = 0, true, true
	}

	blankRows := d.BlankRows
	if blankRows == "" && (s.Marked || announced != "") {
		blankRows = "skip" // the file is from a spreadsheet
	}
	t.keep = func(record []byte) (bool, error) {
		switch {
		case !d.IgnoreErrors && !utf8.Valid(record):
			return false, errEncoding
		case !d.IgnoreErrors && s.Unclosed: // DuckDB lets that pass
			return false, errUnclosed
		case t.unbroken && len(record) == 0:
			return true, nil
		case s.Syntax.IsComment(record):
			return t.unbroken, nil
		case !s.Syntax.IsBlank(record):
			return true, nil
		case blankRows == "skip":
			return false, nil
		case len(fields) == 1:
			return true, nil
		case !bytes.HasPrefix(record, s.Syntax.Delimiter):
			return t.unbroken, nil
		case blankRows == "keep":
			return true, nil
		}
		return false, errBlankRow
	}
	return nil
}

// readHeader passes over titles and the header, and returns the fields of the rows below.
func readHeader(s *text.Scanner, scan *record.Scan) ([]*record.Column, error) {
	d, titles, firstTitle := scan.Dialect, int64(0), int64(-1)
reading:
	for d.Header || titles < d.Titles {
		at := s.Offset()
		row, err := s.Next()
		switch {
		case atEnd(err) && titles > d.Titles:
			return nil, s.Blame(firstTitle, errHeading(d.Headings[0]))
		case atEnd(err):
			break reading
		case err != nil:
			return nil, err
		case s.Syntax.IsBlank(row) || s.Syntax.IsComment(row):
			continue
		case !d.IgnoreErrors && !utf8.Valid(row):
			return nil, s.Blame(at, errEncoding)
		}
		if firstTitle < 0 {
			firstTitle = at
		}
		cells := s.Syntax.Fields(row)
		if len(d.Headings) == 0 {
			if titles < d.Titles && isTitle(cells, len(scan.Fields)) && (d.Header || len(cells) != len(scan.Fields)) {
				titles++
				continue
			} else if !d.Header {
				s.Unread()
			}
			break
		}
		fields, missing := matchHeader(s, scan, row)
		switch {
		case missing == "":
			return fields, nil
		case !isTitle(cells, len(scan.Fields)) || len(scan.Fields) > len(cells) && fields != nil:
			return nil, s.Blame(at, errHeading(missing))
		case titles == maxTitles:
			return nil, s.Blame(firstTitle, errHeading(missing))
		}
		titles++
	}
	return scan.Fields, nil
}

func errHeading(name string) error {
	return invalid("the header has no column %q, which the table's first file has; set union_by_name=true to read that as NULL, or header=false if the files have no header", name)
}

// matchHeader returns the fields that a header names, or nil if it names none of the
// table's, and one that it should name and does not. It may change the scanner's delimiter.
func matchHeader(s *text.Scanner, scan *record.Scan, row []byte) (best []*record.Column, missing string) {
	d, most := scan.Dialect, 0
	known := positions(d.Headings)
	tries := []string{string(s.Syntax.Delimiter)}
	if d.AnyDelimiter {
		tries = append(tries, delimiters...)
	}
	missing = d.Headings[0]
	for _, delimiter := range tries {
		x := s.Syntax
		x.Delimiter = []byte(delimiter)
		var fields []*record.Column
		found, matches := make([]bool, len(d.Headings)), 0
		for i, heading := range headings(x.Fields(row)) {
			if j, ok := known[fold(heading)]; ok {
				fields, found[j], matches = append(fields, scan.Fields[j]), true, matches+1
			} else {
				fields = append(fields, &record.Column{Name: fmt.Sprintf("(field %d)", i+1), Type: "VARCHAR"})
			}
		}
		// With union_by_name the table has every heading of every file.
		if matches <= most || scan.Sparse && matches < len(fields) {
			continue
		}
		best, most, missing = fields, matches, ""
		if i := slices.Index(found, false); i >= 0 && !scan.Sparse {
			missing = d.Headings[i]
		} else {
			s.Syntax = x
		}
	}
	return best, missing
}
