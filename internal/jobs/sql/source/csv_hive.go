package source

import (
	"bytes"
	"regexp"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/source/text"
	"github.com/fallow/fallow/internal/record"
)

var plainLiteral = regexp.MustCompile(`^'([^']*)'$`)

// hiveDialect is that of a table which says nothing of its format, if its text has Hive's delimiter.
var hiveDialect = options{"delim": "'\x01'", "quote": "''", "escape": "''", "nullstr": `'\N'`, "header": "false"}

func (v *survey) isHiveText() (bool, error) {
	if len(v.Files) == 0 {
		return false, nil
	}
	f, err := v.open(v.ctx, v.Files[0])
	if err != nil {
		return false, err
	}
	s, err := textSource(v.scan, f).Open(v.ctx)
	if err != nil {
		return false, inFile(f.Path, err)
	}
	defer s.Close()
	return bytes.Contains(s.Head(), []byte{1}), nil
}

// spareNull stands for NULL where the table's own text does not: if that has an escape in
// it, as \N may, DuckDB knows it only in columns of text.
const spareNull = "\x1a\x1a"

// hiveRows has DuckDB read text without quotes as Hive does.
type hiveRows struct {
	text.Syntax
	fields      []*record.Column
	null, spare []byte // NULL in the file, and for DuckDB outside columns of text
	doubled     []byte // the delimiter
	mended      []byte
}

// newHiveRows may change the options of read_csv.
func newHiveRows(x text.Syntax, fields []*record.Column, o options) *hiveRows {
	h := &hiveRows{Syntax: x, fields: fields, doubled: bytes.Repeat(x.Delimiter, 2)}
	if m := plainLiteral.FindStringSubmatch(o["nullstr"]); m != nil {
		h.null, h.spare = []byte(m[1]), []byte(m[1])
	}
	if x.Escape != 0 && bytes.IndexByte(h.null, x.Escape) >= 0 {
		h.spare, o["nullstr"] = []byte(spareNull), duck.List([]string{string(h.null), spareNull})
	}
	return h
}

// padded reports whether rows get a field more. DuckDB passes over an empty line, which in
// a table of one column of text is a row.
func (h *hiveRows) padded() bool {
	return len(h.fields) == 1 && h.fields[0].Type == "VARCHAR" && len(h.null) > 0
}

// local returns the fields of mended rows.
func (h *hiveRows) local() []*record.Column {
	if h.padded() {
		return []*record.Column{h.fields[0], {Name: h.fields[0].Name + " (end)", Type: "VARCHAR"}}
	}
	return h.fields
}

// sound reports whether a row surely needs no mending.
func (h *hiveRows) sound(row []byte) bool {
	if len(row) == 0 {
		return len(h.fields) > 1
	}
	return !bytes.HasPrefix(row, h.Delimiter) && !bytes.HasSuffix(row, h.Delimiter) && !bytes.Contains(row, h.doubled) &&
		(h.Escape == 0 || bytes.IndexByte(row, h.Escape) < 0)
}

// mend drops a delimiter after the last field, and puts NULL in each empty field that is
// not of text. What it returns lasts until the next call.
func (h *hiveRows) mend(row []byte) []byte {
	if h.padded() {
		h.mended = append(h.mended[:0], row...)
		if h.fieldLength(row)+len(h.Delimiter) != len(row) {
			h.mended = append(h.mended, h.Delimiter...)
		}
		return h.mended
	} else if h.sound(row) {
		return row
	}
	h.mended = h.mended[:0]
	for i, rest := 0, row; i < len(h.fields); i++ {
		n := h.fieldLength(rest)
		if typ := h.fields[i].Type; typ != "VARCHAR" && (n == 0 && typ != "BLOB" || bytes.Equal(rest[:n], h.null)) {
			h.mended = append(h.mended, h.spare...)
		} else {
			h.mended = append(h.mended, rest[:n]...)
		}
		if n == len(rest) || i == len(h.fields)-1 && n+len(h.Delimiter) == len(rest) {
			return h.mended
		}
		h.mended, rest = append(h.mended, h.Delimiter...), rest[n+len(h.Delimiter):]
	}
	return row // which is too long
}

func (h *hiveRows) fieldLength(row []byte) int {
	for i := 0; i < len(row); i++ {
		if h.Escape != 0 && row[i] == h.Escape {
			i++
		} else if row[i] == h.Delimiter[0] && bytes.HasPrefix(row[i:], h.Delimiter) {
			return i
		}
	}
	return len(row)
}
