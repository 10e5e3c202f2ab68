package sqlvalue

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/fallow/fallow/internal/wire"
)

// A Row holds the values of one line of an answer at a time.
type Row struct {
	Values []Value

	width  int // fields in a line
	fields []field
}

type field struct {
	text string
	null bool
}

// NewRow returns a row for an answer that has the given columns.
func NewRow(columns []*wire.AnswerColumn) *Row {
	r := &Row{Values: make([]Value, len(columns)), width: len(columns)}
	for i, c := range columns {
		if r.Values[i].Kind = KindOf(c.Type); c.Nested {
			r.Values[i].Kind = Nested
			r.width++
		}
	}
	return r
}

// Read replaces the values with those of a line.
func (r *Row) Read(line string) error {
	if !r.splitPlain(line) {
		if err := r.split(line); err != nil {
			return fmt.Errorf("%.80q is not a row: %w", line, err)
		}
	}
	if len(r.fields) != r.width {
		return fmt.Errorf("the row %.80q has %d fields instead of %d", line, len(r.fields), r.width)
	}
	fields := r.fields
	for i := range r.Values {
		v := &r.Values[i]
		v.Text, v.Null, fields = fields[0].text, fields[0].null, fields[1:]
		if v.Kind == Nested {
			v.nested, fields = fields[0].text, fields[1:]
		}
	}
	return nil
}

// splitPlain takes the usual line, which has no escapes or spacing, without allocating.
func (r *Row) splitPlain(line string) bool {
	rest, ok := strings.CutPrefix(strings.TrimSuffix(line, "\n"), `{"r":[`)
	ok = ok && !strings.Contains(rest, `\`)
	for r.fields = r.fields[:0]; ok; rest, ok = strings.CutPrefix(rest, ",") {
		var f field
		if rest, f.null = strings.CutPrefix(rest, "null"); !f.null {
			if rest, ok = strings.CutPrefix(rest, `"`); !ok {
				return false
			}
			f.text, rest, _ = strings.Cut(rest, `"`)
		}
		if r.fields = append(r.fields, f); rest == "]}" {
			return true
		}
	}
	return false
}

func (r *Row) split(line string) error {
	var row struct{ R []field }
	row.R = r.fields[:0]
	err := json.Unmarshal([]byte(line), &row)
	r.fields = row.R
	return err
}

// UnmarshalJSON takes anything but a string or null for its own text.
func (f *field) UnmarshalJSON(b []byte) error {
	if b[0] == '"' {
		f.null = false
		return json.Unmarshal(b, &f.text)
	}
	if *f = (field{null: b[0] == 'n'}); !f.null {
		f.text = string(b)
	}
	return nil
}
