package outage

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/fallow/fallow/internal/tenancy/historyfile"
	"github.com/fallow/fallow/internal/textfile"
)

const (
	maxLogSize = 256 << 20
	// headerLines is how far down a header is looked for, past titles and comments.
	headerLines = 50
)

// A row is one event of a log.
type row struct {
	site
	line   int
	when   string
	time   int64 // Unix seconds
	server string
	down   bool
}

func (r row) since(origin int64) time.Duration { return time.Duration(r.time-origin) * time.Second }

// The columns. Those before tenantColumn are required.
const (
	timeColumn = iota
	serverColumn
	eventColumn
	tenantColumn
	envColumn
	rackColumn
	columns
)

// headings holds each column's names, the preferred one first.
var headings = [columns][]string{
	{"time", "timestamp", "datetime", "eventtime", "date"},
	{"server", "node", "host", "hostname", "machine", "serverid", "nodeid"},
	{"event", "eventtype", "state", "status"},
	{"tenant"}, {"env", "environment"}, {"rack"},
}

// A header says where a table keeps what.
type header struct {
	line      int
	separator rune
	names     []string
	index     [columns]int // negative if absent
}

func readRows(r io.Reader, name string, opts historyfile.Options) ([]row, error) {
	raw, err := io.ReadAll(io.LimitReader(textfile.NewReader(r), maxLogSize+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if len(raw) > maxLogSize {
		return nil, fmt.Errorf("%s: over %d MiB; is this a log of faults?", name, maxLogSize>>20)
	}
	lines := strings.SplitN(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(raw))+"\n", "\n", headerLines+1)
	h, ok := findHeader(lines[:len(lines)-1])
	if !ok {
		return nil, fmt.Errorf("%s:1: no header with the columns time, server and event; a log of faults is uncompressed CSV that starts with one", name)
	}

	var rows []row
	for table := newCSV(strings.Join(lines[h.line:], "\n"), h.separator); ; {
		cells, err := table.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf("%s:%d: %w", name, h.line+bad.StartLine, bad.Err)
		}
		if err != nil {
			return rows, parseTimes(rows, name, h.names[h.index[timeColumn]], opts)
		}
		if cells = cleaned(cells); len(cells) == 0 || strings.HasPrefix(cells[0], "#") || slices.Equal(cells, h.names) {
			continue
		}
		line, _ := table.FieldPos(0)
		r, err := h.row(cells, h.line+line)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, r.line, err)
		}
		rows = append(rows, r)
	}
}

var notHeading = regexp.MustCompile(`\(.*\)|\[.*\]|[^a-z]`)

func findHeader(lines []string) (header, bool) {
	for i, line := range lines {
		for _, separator := range ",;\t|" {
			names, _ := newCSV(line, separator).Read() // what is not CSV is not the header
			h := header{line: i + 1, separator: separator, names: cleaned(names)}
			for column, known := range headings {
				h.index[column] = -1
				for _, want := range known {
					if h.index[column] < 0 {
						h.index[column] = slices.IndexFunc(h.names, func(s string) bool { return notHeading.ReplaceAllString(strings.ToLower(s), "") == want })
					}
				}
			}
			if slices.Min(h.index[:tenantColumn]) >= 0 {
				return h, true
			}
		}
	}
	return header{}, false
}

func (h header) row(cells []string, line int) (row, error) {
	cell := func(column int) string {
		if i := h.index[column]; i >= 0 && i < len(cells) {
			return cells[i]
		}
		return ""
	}
	// Names are those of hosts, in which case means nothing.
	name := func(column int) string { return strings.ToLower(norm.NFC.String(cell(column))) }
	r := row{
		site: site{name(tenantColumn), name(envColumn), name(rackColumn)},
		line: line, when: cell(timeColumn), server: name(serverColumn), down: name(eventColumn) == "down",
	}
	switch {
	case !r.down && name(eventColumn) != "up":
		return r, fmt.Errorf(`the event is %.40q; write "down" or "up", or start the row with # if it is a note`, cell(eventColumn))
	case r.server == "":
		return r, errors.New("the server is empty")
	}
	return r, nil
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

// parseTimes restates the rows as a history of reimages, line for line, so that
// times have the same spellings, flags and errors in both kinds of file.
func parseTimes(rows []row, name, heading string, opts historyfile.Options) error {
	if len(rows) == 0 {
		return nil
	}
	quoted := func(s string) string { return `"` + strings.ReplaceAll(s, `"`, `""`) + `"` }
	text, line := bytes.NewBufferString(quoted(heading)+",node,tenant,event"), 1
	for i, r := range rows {
		fmt.Fprintf(text, "%s%s,%d,any,reimage", strings.Repeat("\n", r.line-line), quoted(r.when), i)
		line = r.line
	}
	file, err := historyfile.Read(text, name, historyfile.Options{TimeColumn: "1", TimeFormat: opts.TimeFormat, Timezone: opts.Timezone})
	if err != nil {
		return err
	}
	for _, r := range file.Reimages {
		i, err := strconv.Atoi(r.Node)
		if err != nil {
			return err
		}
		rows[i].time = r.Time
	}
	return nil
}
