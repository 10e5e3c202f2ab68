package historyfile

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A header is a line read as the headings of a table.
type header struct {
	line      int
	separator rune
	headings  []heading
	roles     int // how many of time, tenant and value it seems to name
}

// findHeader returns the line of head that looks most like a header, which
// passes over titles and comments. A comment can be the header, but loses a tie.
func findHeader(head string, opts Options) (header, error) {
	const maxLines = 200
	var best header
	bestScore := 0
	for i, line := range strings.SplitN(head, "\n", maxLines+1) {
		if i == maxLines {
			break
		}
		text, commented := strings.CutPrefix(trim(line), "#")
		if !commented {
			text = line // its leading tabs are empty headings
		}
		for _, separator := range ",;|\t " {
			h := header{line: i + 1, separator: separator}
			if !h.parse(text, opts) {
				continue
			}
			if score := h.score(commented); score > bestScore {
				best, bestScore = h, score
			}
		}
	}
	switch {
	case trim(head) == "":
		return best, errors.New("the file is empty")
	case bestScore == 0:
		return best, errorAt(1, "no header row; the file should start with time,tenant,cpu, or be plain JSON from Prometheus")
	case best.roles < 2 && slices.ContainsFunc(best.headings, func(h heading) bool { return !utf8.ValidString(h.text) }):
		return best, errorAt(best.line, "the header is not UTF-8; name its code page with --encoding, such as windows-1252")
	}
	return best, nil
}

// parse reports whether text could be a header with h's separator.
func (h *header) parse(text string, opts Options) bool {
	names, err := newCSV(strings.NewReader(text), h.separator).Read()
	if err != nil {
		return false
	}
	for len(names) > 0 && trim(names[len(names)-1]) == "" {
		names = names[:len(names)-1]
	}
	if len(names) < 2 {
		return false
	}
	h.headings = newHeadings(names)
	has := func(choice string, roles ...role) int {
		found := chosen(h.headings, choice) != nil && choice != ""
		for _, r := range roles {
			found = found || r.matches(h.headings) != nil
		}
		if found {
			return 1
		}
		return 0
	}
	h.roles = has(opts.TimeColumn, timeRole) + has(opts.TenantColumn, tenantRole, sourceRole) + has(opts.CPUColumn, cpuRole, eventRole)
	// Any sentence splits at spaces, so only exactly the three columns will do.
	if h.separator == ' ' {
		return h.roles == 3 && len(names) == 3 && !strings.ContainsAny(text, ",;|\t")
	}
	// A row of data has a time in it.
	for _, name := range names {
		if looksLikeTime(trim(name)) {
			return false
		}
	}
	return true
}

func (h *header) score(commented bool) int {
	score := 4*h.roles + 1
	if !commented {
		score += 2
	}
	if h.separator != ' ' {
		score++
	}
	return score
}

// looksLikeTime reports whether s starts with a digit and is mostly digits.
func looksLikeTime(s string) bool {
	digits := 0
	for _, r := range s {
		if unicode.IsDigit(r) {
			digits++
		}
	}
	return s != "" && isDigit(s[0]) && 2*digits > len(s)
}

func newCSV(r io.Reader, separator rune) *csv.Reader {
	c := csv.NewReader(r)
	c.Comma = separator
	c.FieldsPerRecord = -1
	c.TrimLeadingSpace = separator != '\t' // which would swallow empty fields
	c.ReuseRecord = true
	return c
}

// trim removes spaces, and the invisible marks that come with pasted text and
// with files joined end to end.
func trim(s string) string {
	if n := len(s); n > 0 && s[0] > ' ' && s[0] < utf8.RuneSelf && s[n-1] > ' ' && s[n-1] < utf8.RuneSelf {
		return s
	}
	return strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == '\x1a'
	})
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }
