package source

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
)

// DuckDB's sniffer makes do with a file whose rows differ in length: it skips all above
// the odd one, or takes each line for one value. What follows tells titles from such
// rows, and refuses those.

// A row is a record that is not blank.
type row struct {
	offset  int64
	cells   []string
	comment bool
}

// top returns the file's first rows, and a function that blames one of them.
func (h *sheet) top(x text.Syntax, most int64) ([]row, func(row, error) error, error) {
	s, err := h.open()
	if err != nil {
		return nil, nil, err
	}
	defer s.Close()
	var rows []row
reading:
	for s.Syntax = x; int64(len(rows)) < most; {
		at := s.Offset()
		record, err := s.Next()
		switch {
		case atEnd(err):
			break reading
		case err != nil:
			return nil, nil, err
		case strings.Trim(string(record), " "+strings.Join(delimiters, "")+string(x.Delimiter)) != "":
			rows = append(rows, row{at, x.Fields(record), x.IsComment(record)})
		}
	}
	return rows, func(r row, cause error) error { return s.Blame(r.offset, cause) }, nil
}

func errRagged(has, want int) error {
	return invalid("the row has %d fields, where those above have %d; mend it, or set skip if they are titles, delim if that is mistaken, null_padding=true for short rows, or ignore_errors=true", has, want)
}

// findRagged looks for a delimiter with which most rows are as long as the first, and blames one that is not.
func (h *sheet) findRagged() error {
	v, d := h.survey, h.survey.scan.Dialect
	if d.IgnoreErrors || d.Lax || v.flag("null_padding", false) {
		return nil
	}
	tries := delimiters
	if h.announced != "" || v.options.has("delim") {
		tries = []string{cmp.Or(h.announced, d.Delimiter)}
	}
	for _, delimiter := range tries {
		x := syntax(d)
		x.Delimiter = []byte(cmp.Or(delimiter, "\x00"))
		rows, _, err := h.top(x, 4)
		if err != nil {
			return err
		}
		titles := slices.IndexFunc(rows, func(r row) bool { return len(r.cells) > 1 })
		if titles < 0 {
			continue
		}
		rows, blame, err := h.top(x, min(h.limit, defaultSample+sampleSlack))
		if err != nil {
			return err
		}
		// A first row without the delimiter may well head a single column, so that takes more proof.
		want, allowed := len(rows[titles].cells), (len(rows)-titles)/(2+2*min(titles, 1))
		if odd := slices.DeleteFunc(rows[titles:], func(r row) bool { return r.comment || len(r.cells) == want }); len(odd) > 0 && len(odd) <= allowed {
			return blame(odd[0], errRagged(len(odd[0].cells), want))
		}
	}
	return nil
}

// unsniffable shortens the sniffer's list of all that it has tried.
func unsniffable(err error) error {
	if e, ok := errors.AsType[*duck.Error](err); ok && strings.Contains(e.Message, "It was not possible to automatically detect") {
		return invalid("no delimiter and quote make rows of one length of it; set delim, quote, escape, skip or columns to match the file, or null_padding=true or ignore_errors=true")
	}
	return err
}

// dropTitles takes the rows above the header out of the sample, and notes the header.
func (h *sheet) dropTitles() error {
	v, n := h.survey, len(h.columns)
	rows, blame, err := h.top(h.syntax(), int64(h.skip)+maxTitles)
	if err != nil {
		return err
	}
	skipped := min(h.skip, len(rows))
	if slices.ContainsFunc(rows[:skipped], func(r row) bool { return !r.comment && !isTitle(r.cells, n) }) || skipped > len(rows)-skipped && h.comment == "" || skipped > maxTitles && h.comment == "" {
		want := len(rows[0].cells)
		odd := rows[max(slices.IndexFunc(rows, func(r row) bool { return len(r.cells) != want }), 0)]
		return blame(odd, errRagged(len(odd.cells), want))
	}
	// A spreadsheet pads a title with delimiters, so that DuckDB takes it for the header.
	padded := skipped
	if !v.options.has("skip") && v.flag("header", true) && n > 1 {
		for padded < len(rows) && (rows[padded].comment || filled(rows[padded].cells) == 1 && filled(rows[padded].cells[:1]) == 1) {
			padded++
		}
	}
	if padded < len(rows) && slices.ContainsFunc(rows[skipped:padded], func(r row) bool { return !r.comment }) && !isTitle(rows[padded].cells, n) {
		below := &sheet{survey: v, sample: sample{file: h.file}, limit: h.limit}
		if err := below.resample(rows[padded].offset); err != nil {
			return err
		}
		if below.sniff(v.options.only(rowOptions...).with(options{"delim": duck.Literal(h.delimiter)})) == nil && below.header {
			if below.typed() {
				skipped = padded
			} else if h.header && !v.options.has("header") {
				return blame(rows[skipped], invalid("the row has one cell, and may be a title or the header; set skip to the number of lines above the header, which may be 0"))
			}
		}
	}
	if skipped > 0 && skipped < len(rows) {
		h.titles = int64(len(slices.DeleteFunc(slices.Clone(rows[:skipped]), func(r row) bool { return r.comment })))
		o := h.options().with(options{"skip": "0", "delim": duck.Literal(h.delimiter)})
		if h.comment != "" {
			o["comment"] = duck.Literal(h.comment)
		}
		if err := h.resample(rows[skipped].offset); err != nil {
			return err
		} else if err := h.sniff(o); err != nil {
			return unsniffable(err)
		}
	}
	if i := slices.IndexFunc(rows[skipped:], func(r row) bool { return !r.comment }); i >= 0 && h.header {
		h.headings = headings(rows[skipped+i].cells)
	}
	return nil
}
