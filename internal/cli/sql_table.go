package cli

import (
	"database/sql"
	"fmt"
	"io"
	"strings"

	"github.com/rivo/uniseg"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/sqlvalue"
)

const (
	// A table's columns are as wide as its first rows need, up to so many rows or bytes.
	measuredRows  = 1000
	measuredBytes = 4 << 20
	// maxColumnWidth keeps one long value, which is still printed whole, from padding all rows.
	maxColumnWidth = 120
)

type tableFormat struct {
	w io.Writer
	scanned[sql.NullString]
	widths []int
	right  []bool

	held      [][]string // the header and the first rows; nil once they are written
	heldBytes int
}

func newTableFormat(w io.Writer, columns []client.Column) answerFormat {
	f := &tableFormat{w: w, scanned: newScanned[sql.NullString](columns), widths: make([]int, len(columns))}
	var header []string
	for _, c := range columns {
		header, f.right = append(header, printable(c.Name, "")), append(f.right, sqlvalue.KindOf(c.Type).Numeric())
	}
	f.hold(header)
	return f
}

func isPlainASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

func displayWidth(s string) int {
	if isPlainASCII(s) {
		return len(s)
	}
	return uniseg.StringWidth(s)
}

func (f *tableFormat) hold(cells []string) {
	for i, cell := range cells {
		f.widths[i] = max(f.widths[i], min(displayWidth(cell), maxColumnWidth))
		f.heldBytes += len(cell)
	}
	f.held = append(f.held, cells)
}

func (f *tableFormat) row(rows *client.Rows) error {
	if err := rows.Scan(f.dest...); err != nil {
		return err
	}
	cells := make([]string, len(f.values))
	for i, v := range f.values {
		if cells[i] = v.String; !v.Valid {
			cells[i] = "NULL"
		} else if !isPlainASCII(v.String) {
			cells[i] = printable(v.String, "")
		}
	}
	if f.held == nil {
		f.write(cells)
	} else if f.hold(cells); len(f.held) > measuredRows || f.heldBytes > measuredBytes {
		f.end(true)
	}
	return nil
}

func (f *tableFormat) end(bool) {
	for i, cells := range f.held {
		if f.write(cells); i == 0 {
			for column, width := range f.widths {
				cells[column] = strings.Repeat("-", width)
			}
			f.write(cells)
		}
	}
	f.held = nil
}

func (f *tableFormat) write(cells []string) {
	var line strings.Builder
	owed := 0 // spaces, which are left out at the end of the line
	for i, cell := range cells {
		padding := max(f.widths[i]-displayWidth(cell), 0)
		if f.right[i] {
			owed, padding = owed+padding, 0
		}
		if cell != "" {
			line.WriteString(strings.Repeat(" ", owed))
			line.WriteString(cell)
			owed = 0
		}
		owed += padding + 2
	}
	fmt.Fprintln(f.w, line.String())
}
