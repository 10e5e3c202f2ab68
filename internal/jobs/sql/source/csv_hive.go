package source

import (
	"bytes"
	"regexp"

	"github.com/fallow/fallow/internal/jobs/sql/source/text"
	"github.com/fallow/fallow/internal/record"
)

var plainLiteral = regexp.MustCompile(`^'([^']*)'$`)

// hiveRows has DuckDB read text without quotes as Hive does.
type hiveRows struct {
	text.Syntax
	fields  []*record.Column
	null    []byte
	doubled []byte // the delimiter
	mended  []byte
}

// newHiveRows takes the SQL of the text that stands for NULL.
func newHiveRows(x text.Syntax, fields []*record.Column, null string) *hiveRows {
	h := &hiveRows{Syntax: x, fields: fields, doubled: bytes.Repeat(x.Delimiter, 2)}
	if m := plainLiteral.FindStringSubmatch(null); m != nil {
		h.null = []byte(m[1])
	}
	return h
}

// mend drops a delimiter after the last field, and puts NULL in each empty field that is
// not of text. What it returns lasts until the next call.
func (h *hiveRows) mend(row []byte) []byte {
	if len(row) == 0 && len(h.fields) > 1 ||
		len(row) > 0 && !bytes.HasPrefix(row, h.Delimiter) && !bytes.HasSuffix(row, h.Delimiter) && !bytes.Contains(row, h.doubled) {
		return row
	}
	h.mended = h.mended[:0]
	for i, rest := 0, row; i < len(h.fields); i++ {
		n := h.fieldLength(rest)
		if typ := h.fields[i].Type; n == 0 && typ != "VARCHAR" && typ != "BLOB" {
			h.mended = append(h.mended, h.null...)
		}
		h.mended = append(h.mended, rest[:n]...)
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
