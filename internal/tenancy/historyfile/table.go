package historyfile

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// readTable passes the rows of a CSV file to c.
func readTable(r io.Reader, stem string, opts Options, c *collector) error {
	in := bufio.NewReaderSize(&lineEnds{r: r}, headSize)
	head, err := peek(in)
	if err != nil {
		return err
	}
	h, err := findHeader(string(head), opts)
	if err != nil {
		return err
	}
	cols, err := findColumns(h.headings, opts)
	if err != nil {
		return &lineError{h.line, err}
	}
	t := &table{columns: cols, out: c, opts: opts, stem: stem, others: cols.unused()}
	c.times.heading = cols.headings[cols.time]
	if cols.cpu != absent {
		c.values.setHeading(cols.headings[cols.cpu])
	}
	for range h.line {
		line, err := in.ReadString('\n')
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if t.isData(line, h.separator) {
			return errorAt(h.line, "there are rows of data above the header; move it to the top")
		}
	}
	return t.readRows(newCSV(in, h.separator), h.line)
}

// A table turns rows into samples and reimages.
type table struct {
	columns
	out    *collector
	opts   Options
	stem   string
	others []int    // the columns without a role
	first  []string // the first row with a sample
}

// isData reports whether a line has the table's width, and a time in its place.
func (t *table) isData(line string, separator rune) bool {
	row, err := newCSV(strings.NewReader(line), separator).Read()
	return err == nil && len(row) == len(t.headings) && looksLikeTime(cell(row, t.time)) &&
		(t.cpu == absent || isNumber(cell(row, t.cpu)))
}

// readRows reads the rest of the file, of which skipped lines are gone.
func (t *table) readRows(rows *csv.Reader, skipped int) error {
	rows.Comment = '#'
	for {
		row, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return &lineError{skipped + bad.StartLine, bad.Err}
		}
		if err != nil {
			return err
		}
		line, _ := rows.FieldPos(0)
		line += skipped
		if t.skips(row) {
			continue
		}
		if err := t.add(line, row); err != nil {
			return &lineError{line, err}
		}
	}
}

// skips reports whether row is blank, an indented comment, or the header again,
// as in files joined end to end.
func (t *table) skips(row []string) bool {
	if when := cell(row, t.time); when != "" && isDigit(when[0]) {
		return false
	}
	if strings.HasPrefix(cell(row, 0), "#") || !slices.ContainsFunc(row, filled) {
		return true
	}
	for i, h := range t.headings {
		if !strings.EqualFold(strings.Trim(cell(row, i), `"`), h.text) {
			return false
		}
	}
	return true
}

func (t *table) add(line int, row []string) error {
	width := len(t.headings)
	if len(row) > width && slices.ContainsFunc(row[width:], filled) {
		return fmt.Errorf("%d fields, but the header has %d; a value that holds the separator, such as a decimal comma, needs quotes", len(row), width)
	}
	if len(row) <= max(t.time, t.tenant, t.cpu) {
		return fmt.Errorf("%d of the header's %d fields; is the row cut short, or a note that should start with #?", len(row), width)
	}

	e := entry{line: line, time: cell(row, t.time), tenant: cell(row, t.tenant), cpu: cell(row, t.cpu)}
	if t.date != absent && t.date != t.time && timeOfDay.MatchString(e.time) {
		e.time = cell(row, t.date) + " " + e.time
	}
	var err error
	if e.reimage, err = t.isReimage(row); err != nil {
		return err
	}
	if e.reimage {
		e.node = cell(row, t.node)
	} else if t.cpu == absent {
		return nil // some other event
	} else if err := t.checkUniform(row); err != nil {
		return err
	}

	if e.tenant = cmp.Or(e.tenant, t.opts.Tenant); e.tenant == "" {
		if t.tenant != absent {
			return errors.New("the tenant is empty; fill it in, or give one for such rows with --tenant")
		}
		e.tenant = t.stem
	}
	return t.out.add(e)
}

var (
	timeOfDay    = regexp.MustCompile(`^\d\d?:\d\d`)
	reimageWords = regexp.MustCompile(`^(node|server|disk)?(reimag(e|ed|ing)|reinstall(ed)?|reformat(ted)?|wiped?)$`)
)

func (t *table) isReimage(row []string) (bool, error) {
	if t.event != absent {
		event := squash(cell(row, t.event))
		reimage := event != "" && reimageWords.MatchString(event)
		if !reimage && strings.Contains(event, "reimag") {
			return false, fmt.Errorf("cannot tell whether event %.40q wiped a disk; write \"reimage\", or remove the row", cell(row, t.event))
		}
		return reimage, nil
	}
	if t.cpu != absent {
		return false, nil
	}
	// Taking each sample for a reimage would make a tenant look disastrous.
	for _, i := range t.others {
		if h := t.headings[i]; isNumber(cell(row, i)) && !numberedThing.MatchString(h.key) {
			return false, fmt.Errorf("is %q CPU use? If so, pass it to --cpu-column; if the rows are reimages, add an event column that says \"reimage\"", h.text)
		}
	}
	return true, nil
}

var numberedThing = regexp.MustCompile(`^(|no|row|index|rack|ticket|.*id)$`)

// checkUniform refuses to mix into one series rows that are about different
// measures, or that seem to be about different tenants.
func (t *table) checkUniform(row []string) error {
	if t.first == nil {
		t.first = slices.Clone(row)
	}
	if was, is := cell(t.first, t.metric), cell(row, t.metric); was != is {
		return fmt.Errorf("the file mixes the metrics %.40q and %.40q; keep only the rows of CPU use", was, is)
	}
	if t.tenant != absent || t.opts.Tenant != "" {
		return nil
	}
	for _, i := range t.others {
		was, is := cell(t.first, i), cell(row, i)
		if was == is || isMissing(was) || isMissing(is) {
			continue
		}
		if sameTime := cell(t.first, t.time) == cell(row, t.time); sameTime || !isNumber(is) || strings.HasSuffix(t.headings[i].key, "id") {
			return fmt.Errorf("does %q name the tenant? If so, pass it to --tenant-column; if all rows are one tenant's, name it with --tenant", t.headings[i].text)
		}
	}
	return nil
}

// cell returns a row's trimmed value in column i, which may be absent.
func cell(row []string, i int) string {
	if i == absent || i >= len(row) {
		return ""
	}
	return trim(row[i])
}

func filled(s string) bool { return trim(s) != "" }
