package textfile

import (
	"bufio"
	"compress/gzip"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

const (
	maxTable = 256 << 20
	// headerLines is how far down a header is looked for, past titles and comments.
	headerLines = 50
)

// A Column is one that a table must have, unless it is Optional.
type Column struct {
	// Names are its headings in lower case and without anything but letters, the
	// preferred one first.
	Names    []string
	Optional bool
}

// A Row has a cell for each column that was asked for, trimmed, and empty if absent.
type Row struct {
	Line  int
	Cells []string
}

// ReadTable reads a CSV file of moderate size, plain or gzipped, whatever its
// separator. It passes over titles, empty rows and comments. Its errors have
// the form "name:line: cause".
func ReadTable(r io.Reader, name string, columns []Column) (header Row, rows []Row, err error) {
	text, err := readAll(r)
	if err != nil {
		return Row{}, nil, fmt.Errorf("%s: %w", name, err)
	}
	lines := strings.SplitN(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)+"\n", "\n", headerLines+1)
	h, ok := findHeader(lines[:len(lines)-1], columns)
	if !ok {
		var required []string
		for _, c := range columns {
			if !c.Optional {
				required = append(required, c.Names[0])
			}
		}
		return Row{}, nil, fmt.Errorf("%s:1: no header with the columns %s", name, strings.Join(required, ", "))
	}

	for table := newCSV(strings.Join(lines[h.line:], "\n"), h.separator); ; {
		cells, err := table.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return Row{}, nil, fmt.Errorf("%s:%d: %w", name, h.line+bad.StartLine, bad.Err)
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return Row{}, nil, fmt.Errorf("%s: %w", name, err)
		}
		if cells = cleaned(cells); len(cells) == 0 || strings.HasPrefix(cells[0], "#") || slices.Equal(cells, h.names) {
			continue
		}
		line, _ := table.FieldPos(0)
		rows = append(rows, h.row(h.line+line, cells))
	}
	return h.row(h.line, h.names), rows, nil
}

func readAll(r io.Reader) (string, error) {
	br := bufio.NewReader(r)
	r = br
	if magic, _ := br.Peek(2); string(magic) == "\x1f\x8b" {
		var err error
		if r, err = gzip.NewReader(br); err != nil {
			return "", err
		}
	}
	text, err := io.ReadAll(io.LimitReader(NewReader(r), maxTable+1))
	if len(text) > maxTable {
		err = fmt.Errorf("the table is over the limit of %d MiB", maxTable>>20)
	}
	return string(text), err
}

// A header says where a table keeps what.
type header struct {
	line      int
	separator rune
	names     []string
	index     []int // by column asked for; negative if absent
}

var notHeading = regexp.MustCompile(`\(.*\)|\[.*\]|[^a-z]`)

func findHeader(lines []string, columns []Column) (header, bool) {
	for i, line := range lines {
		for _, separator := range ",;\t|" {
			names, _ := newCSV(line, separator).Read() // what is not CSV is not the header
			h, complete := header{line: i + 1, separator: separator, names: cleaned(names)}, true
			for _, c := range columns {
				at := -1
				for _, want := range c.Names {
					if at < 0 {
						at = slices.IndexFunc(h.names, func(s string) bool { return notHeading.ReplaceAllString(strings.ToLower(s), "") == want })
					}
				}
				h.index, complete = append(h.index, at), complete && (at >= 0 || c.Optional)
			}
			if complete {
				return h, true
			}
		}
	}
	return header{}, false
}

func (h header) row(line int, cells []string) Row {
	row := Row{line, make([]string, len(h.index))}
	for column, i := range h.index {
		if i >= 0 && i < len(cells) {
			row.Cells[column] = cells[i]
		}
	}
	return row
}

func newCSV(text string, separator rune) *csv.Reader {
	c := csv.NewReader(strings.NewReader(text))
	c.Comma, c.FieldsPerRecord, c.TrimLeadingSpace = separator, -1, separator != '\t'
	return c
}

// cleaned trims spaces and invisible marks from cells, and drops empty ones at the end.
func cleaned(cells []string) []string {
	for i, cell := range cells {
		cells[i] = strings.Join(strings.FieldsFunc(cell, func(r rune) bool {
			return unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Cc)
		}), " ")
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}
