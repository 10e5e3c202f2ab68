package source

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

var (
	csvPlace  = regexp.MustCompile(`^CSV Error on Line: (\d+)\n`)
	jsonPlace = regexp.MustCompile(`^(Malformed JSON|JSON transform error) in file "[^"]*",( at byte \d+)? in (?:line|record/value) (\d+): `)
	// advice is what DuckDB appends about the local file and the options that it was read with.
	advice = regexp.MustCompile(`(?s)\n\s*(Possible (?i:fixes|solutions?):|Column [^\n]* is being converted as|Try setting 'auto_detect'|If this error occurred|file = ).*`)
)

// Explain returns nil, unless err is DuckDB's complaint about the rows that were added.
// Then it returns a *duck.Error that begins with the path in the cluster and, for a
// malformed row, its line there. To find the file it may run queries in the session.
func (r *Reader) Explain(ctx context.Context, s *duck.Session, err error) error {
	e, ok := errors.AsType[*duck.Error](err)
	if !ok {
		return nil
	}
	for _, p := range r.pieces {
		if p.local != "" && strings.Contains(e.Message, p.local) {
			return p.explain(ctx, e)
		}
	}
	// DuckDB names no file for a failed cast or a damaged page.
	if r.scan.Format != formatParquet || slices.Contains([]string{"Parser", "Binder", "Catalog", "Out of Memory", "INTERRUPT"}, e.Kind) {
		return nil
	}
	for _, p := range r.pieces {
		failure := s.Exec(ctx, "SELECT max(hash(COLUMNS(*)))::VARCHAR FROM ("+r.query([]piece{p})+")")
		if again, ok := errors.AsType[*duck.Error](failure); ok && again.Kind == e.Kind {
			return p.explain(ctx, again)
		}
	}
	return nil
}

func (p piece) explain(ctx context.Context, e *duck.Error) error {
	message, place := strings.ReplaceAll(e.Message, p.local, p.file.Path), p.file.Path
	var n int64
	if m := csvPlace.FindStringSubmatch(e.Message); m != nil {
		n, _ = strconv.ParseInt(m[1], 10, 64)
		message = csvComplaint(advice.ReplaceAllString(e.Message[len(m[0]):], ""))
	} else if m := jsonPlace.FindStringSubmatch(e.Message); m != nil {
		if n, _ = strconv.ParseInt(m[3], 10, 64); m[2] != "" {
			n-- // DuckDB counts one too many for what it cannot parse
		}
		message = m[1] + ": " + strings.TrimSpace(advice.ReplaceAllString(e.Message[len(m[0]):], "")) + "\nMend the record, give the types with columns, or set ignore_errors=true."
	}
	if n > 0 && p.line != nil {
		// Without the line, the message is still worth more than the reason why.
		if line, err := p.line(ctx, n); err == nil {
			place = fmt.Sprint(place, ":", line)
		}
	}
	return &duck.Error{Kind: e.Kind, Message: place + ": " + message, Offset: -1}
}

// csvComplaint puts the cause of an error before the row, and adds the options that help.
func csvComplaint(message string) string {
	const maxRow = 300
	hint := "Mend the row, or set ignore_errors=true."
	for _, c := range []struct{ cause, hint string }{
		{"Error when converting column", "Give the column's type with types, or set sample_size=-1, nullstr, dateformat or ignore_errors=true."},
		{"Expected Number of Columns", `Mend the row, or set quote='"' if it has quotes, null_padding=true if it is short, or ignore_errors=true.`},
		{"Value with unterminated quote", `Mend the row, or set quote and escape to what the file uses (quote='' for none).`},
	} {
		if i := strings.LastIndex(message, "\n"+c.cause); i >= 0 {
			row := strings.TrimSpace(strings.TrimPrefix(message[:i], "Original Line:"))
			if len(row) > maxRow {
				row = strings.ToValidUTF8(row[:maxRow], "") + "..."
			}
			message, hint = strings.TrimSpace(message[i:])+"\nThe row: "+row, c.hint
			break
		}
	}
	return strings.TrimSpace(message) + "\n" + hint
}
