package glob

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
)

const (
	maxLength       = 4096 // bytes in a pattern
	maxAlternatives = 1024 // patterns that its braces stand for
	maxNesting      = 16   // of braces
)

// A term is a literal character, a wildcard or a pair of braces.
type term struct {
	text    string   // the literal character
	expr    string   // the wildcard, as a regular expression
	deep    bool     // the wildcard is **
	choices [][]term // what stands between the braces
}

func parse(pattern string) ([]term, error) {
	switch {
	case len(pattern) > maxLength:
		return nil, fault.Newf(fs.ErrInvalid, "%.40q... is longer than %d bytes", pattern, maxLength)
	case !utf8.ValidString(pattern):
		return nil, fault.Newf(fs.ErrInvalid, "%q is not valid UTF-8", pattern)
	case !path.IsAbs(pattern):
		return nil, fault.Newf(fs.ErrInvalid, "%q is not an absolute path; start it with /", pattern)
	}
	p := parser{rest: []rune(pattern)}
	terms, _, err := p.sequence(0)
	if err != nil {
		return nil, fault.Newf(fs.ErrInvalid, "pattern %q %v", pattern, err)
	}
	return terms, nil
}

type parser struct{ rest []rune }

// at reports whether the next character is one of chars.
func (p *parser) at(chars string) bool {
	return len(p.rest) > 0 && strings.ContainsRune(chars, p.rest[0])
}

// accept consumes the next character if it is one of chars.
func (p *parser) accept(chars string) bool {
	if !p.at(chars) {
		return false
	}
	p.rest = p.rest[1:]
	return true
}

// char consumes one character, which may be escaped.
func (p *parser) char() (rune, error) {
	p.accept(`\`)
	if len(p.rest) == 0 {
		return 0, errors.New("ends with a backslash that escapes nothing")
	}
	c := p.rest[0]
	p.rest = p.rest[1:]
	return c, nil
}

// sequence parses up to the end of the pattern or, inside braces, of one
// choice. It also counts the alternatives that the terms stand for.
func (p *parser) sequence(nesting int) (terms []term, count int, err error) {
	count = 1
	for len(p.rest) > 0 && (nesting == 0 || !p.at(",}")) {
		var t term
		switch {
		case p.accept("*"):
			t.expr = ".*"
			for p.accept("*") {
				t.deep = true
			}
		case p.accept("?"):
			t.expr = "."
		case p.accept("["):
			t.expr, err = p.set()
		case p.accept("{"):
			var n int
			t.choices, n, err = p.braces(nesting + 1)
			count *= n
		default:
			var c rune
			c, err = p.char()
			t.text = string(c)
		}
		if err != nil {
			return nil, 0, err
		}
		if count > maxAlternatives {
			return nil, 0, fmt.Errorf("has more than %d alternatives", maxAlternatives)
		}
		terms = append(terms, t)
	}
	return terms, count, nil
}

// braces parses what follows a {.
func (p *parser) braces(nesting int) (choices [][]term, count int, err error) {
	if nesting > maxNesting {
		return nil, 0, fmt.Errorf("nests braces more than %d deep", maxNesting)
	}
	for {
		terms, n, err := p.sequence(nesting)
		if err != nil {
			return nil, 0, err
		}
		choices, count = append(choices, terms), count+n
		if p.accept("}") {
			return choices, count, nil
		}
		if !p.accept(",") {
			return nil, 0, errors.New(`has a { without a }; write \{ for the character itself`)
		}
	}
}

var namedClass = regexp.MustCompile(`^\[:[a-z]+:\]`)

// set parses what follows a [. As in the shell, a ] that comes first and a -
// that comes first or last stand for themselves.
func (p *parser) set() (string, error) {
	expr := []byte("[")
	if p.accept("^!") {
		expr = append(expr, '^')
	}
	for first := true; first || !p.accept("]"); first = false {
		if len(p.rest) == 0 || p.at("/") {
			return "", errors.New(`has a [ without a ]; write \[ for the character itself`)
		}
		if p.at("[") && namedClass.MatchString(string(p.rest)) {
			return "", errors.New("uses a named class, which is not supported; write a range such as [0-9]")
		}
		lo, err := p.char()
		hi := lo
		if len(p.rest) > 1 && p.rest[1] != ']' && p.accept("-") {
			hi, err = p.char()
		}
		if err != nil {
			return "", err
		}
		if hi < lo {
			return "", fmt.Errorf("has the backward range %q", string([]rune{lo, '-', hi}))
		}
		expr = fmt.Appendf(expr, `\x{%x}-\x{%x}`, lo, hi)
	}
	return string(expr) + "]", nil
}
