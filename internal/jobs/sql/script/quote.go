package script

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// quoted reads from a quote to its match, and returns what is between them as it stands.
func (l *lexer) quoted(escapes bool) (string, error) {
	start, quote := l.at, l.sql[l.at]
	for i := start + 1; i < len(l.sql); i++ {
		switch c := l.sql[i]; {
		case c == '\\' && escapes, c == quote && i+1 < len(l.sql) && l.sql[i+1] == quote:
			i++
		case c == quote:
			l.at = i + 1
			return l.sql[start+1 : i], nil
		}
	}
	return "", l.Errorf(start, "this %c has no closing %[1]c", quote)
}

func undouble(s, quote string) string { return strings.ReplaceAll(s, quote+quote, quote) }

var (
	duckEscape = regexp.MustCompile(`(?s)''|\\([0-7]{1,3}|x[[:xdigit:]]{1,2}|.)`)
	hiveEscape = regexp.MustCompile(`(?s)''|\\([0-7]{1,3}|u[[:xdigit:]]{4}|.)`)
	// loneBackslash is what those who do not know of Hive's escapes write for '\\'.
	loneBackslash = regexp.MustCompile(`^'\\'($|[\s,;)])`)
)

func unescape(escape string) string {
	code := escape[1:]
	if n, err := strconv.ParseUint(code, 8, 16); err == nil {
		return string([]byte{byte(n)})
	}
	if n, err := strconv.ParseUint(code[1:], 16, 16); err == nil {
		if code[0] == 'u' {
			return string(rune(n))
		}
		return string([]byte{byte(n)})
	}
	if i := strings.Index("bfnrt", code); i >= 0 {
		return "\b\f\n\r\t"[i : i+1]
	}
	return code
}

func (l *lexer) string() (string, error) {
	escapes := !l.has("'")
	if escapes {
		l.at++
	}
	first, err := l.quoted(escapes)
	parts := []string{first}
	for err == nil {
		gap := blank(l.sql[l.at:])
		if !strings.ContainsAny(gap, "\r\n") || !l.has(gap+"'") {
			break
		}
		l.at += len(gap)
		var part string
		part, err = l.quoted(false) // in DuckDB, \' ends a later part even of an E string
		parts = append(parts, part)
	}
	if escapes {
		return duckEscape.ReplaceAllStringFunc(strings.Join(parts, ""), unescape), err
	}
	return undouble(strings.Join(parts, ""), "'"), err
}

func (l *lexer) hiveString() (string, error) {
	if loneBackslash.MatchString(l.sql[l.at:]) {
		l.at += len(`'\'`)
		return `\`, nil
	}
	body, err := l.quoted(true)
	if body == `\N` { // meant as Hive's NULL, though Hive would read N
		return body, err
	}
	return hiveEscape.ReplaceAllStringFunc(body, unescape), err
}

func literal(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }

func identifier(s string) string { return `"` + strings.ReplaceAll(s, `"`, `""`) + `"` }

// portable returns a literal that means s wherever it stands: Hive's clauses read a
// backslash as an escape, and after an apostrophe in a comment DuckDB makes wide
// spaces plain even within strings.
func portable(s string) string {
	if !strings.Contains(s, `\`) && !strings.ContainsFunc(s, isWideSpace) {
		return literal(s)
	}
	var b strings.Builder
	for _, r := range s {
		if r != '\\' && !isWideSpace(r) {
			b.WriteRune(r)
			continue
		}
		for _, c := range []byte(string(r)) {
			fmt.Fprintf(&b, `\x%02x`, c)
		}
	}
	return "E" + literal(b.String())
}
