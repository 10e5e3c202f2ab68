package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/term"
)

// An output remembers its first error, so that commands need not check each print.
type output struct {
	w   io.Writer
	err error
}

func (o *output) Write(p []byte) (n int, err error) {
	if o.err == nil {
		n, o.err = o.w.Write(p)
	}
	return n, o.err
}

// print writes v if --json was given, and otherwise calls text.
func (a *app) print(v any, text func()) error {
	if !a.json {
		text()
		return nil
	}
	enc := json.NewEncoder(escaping{a.stdout, printableJSON})
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}

// printList is print for a list, which is never null, shown as a table.
func printList[T any](a *app, items []T, header string, row func(T) []any) error {
	if items == nil {
		items = []T{}
	}
	return a.print(items, func() { table(a.stdout, items, header, row) })
}

// table aligns a row for each item, under a header unless that is empty.
func table[T any](w io.Writer, items []T, header string, row func(T) []any) {
	tw := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if header != "" {
		fmt.Fprintln(tw, strings.ReplaceAll(header, " ", "\t"))
	}
	for _, item := range items {
		var cells []string
		for _, cell := range row(item) {
			cells = append(cells, printable(fmt.Sprint(cell), ""))
		}
		fmt.Fprintln(tw, strings.Join(cells, "\t"))
	}
	_ = tw.Flush() // w remembers
}

// fields prints pairs of a name and a value, leaving out empty values.
func fields(w io.Writer, pairs ...any) {
	var rows [][]any
	for i := 0; i < len(pairs); i += 2 {
		if value := fmt.Sprint(pairs[i+1]); value != "" {
			rows = append(rows, []any{fmt.Sprint(pairs[i], ":"), value})
		}
	}
	table(w, rows, "", func(row []any) []any { return row })
}

// terminalWidth returns 0 unless w is a terminal.
func terminalWidth(w io.Writer) int {
	if f, ok := w.(*os.File); ok {
		width, _, _ := term.GetSize(int(f.Fd()))
		return width
	}
	return 0
}

func percent(fraction float64) string { return fmt.Sprintf("%.0f%%", 100*fraction) }

func clock(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.DateTime)
}

// took shows the time from start to end, or to now if end is zero.
func took(start, end time.Time) string {
	if start.IsZero() {
		return "-"
	}
	if end.IsZero() {
		end = time.Now()
	}
	d := end.Sub(start)
	if d < time.Minute {
		return fmt.Sprintf("%.1fs", d.Seconds())
	}
	return d.Round(time.Second).String()
}

// count shows "1 file" or "2 files".
func count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	if strings.HasSuffix(noun, "s") {
		noun += "e"
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// some shows the first few of names.
func some(names []string, limit int) string {
	if len(names) > limit {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:limit], ", "), len(names)-limit)
	}
	return strings.Join(names, ", ")
}
