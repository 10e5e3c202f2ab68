package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// steers reports whether r tells a terminal to do something other than show it.
func steers(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}

// printable escapes bytes that are not UTF-8, and control characters other than those
// in keep, so that no name or log can steer the terminal.
func printable(s, keep string) string {
	var b strings.Builder
	for s != "" {
		r, n := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && n == 1 || steers(r) && !strings.ContainsRune(keep, r) {
			b.WriteString(strings.Trim(strconv.Quote(s[:n]), `"`))
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	return b.String()
}

// printableError keeps the lines of a message, but for any that a path would add.
func printableError(err error) string {
	text := err.Error()
	for causes := []error{err}; len(causes) > 0; causes = causes[1:] {
		switch cause := causes[0].(type) { //nolint:errorlint // it visits every one
		case nil:
		case interface{ Unwrap() []error }:
			causes = append(causes, cause.Unwrap()...)
		case *fs.PathError:
			text = strings.ReplaceAll(text, cause.Op+" "+cause.Path, cause.Op+" "+printable(cause.Path, ""))
			causes = append(causes, cause.Err)
		default:
			causes = append(causes, errors.Unwrap(cause))
		}
	}
	return printable(text, "\n\t")
}

// printableJSON returns the same value, with escapes for what JSON lets stand in a string
// and a terminal would obey.
func printableJSON(text string) string {
	var b strings.Builder
	for _, r := range text {
		if r >= ' ' && steers(r) {
			fmt.Fprintf(&b, `\u%04x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// An escaping writer must be given whole characters.
type escaping struct {
	io.Writer
	escape func(string) string
}

func (s escaping) Write(p []byte) (int, error) {
	if _, err := io.WriteString(s.Writer, s.escape(string(p))); err != nil {
		return 0, err
	}
	return len(p), nil
}
