// Package script reads a SQL script as far as can be done without DuckDB: its JOB
// header, its parameters, and what kind each statement is. Queries, types and
// expressions stay text, which remembers where in the file it came from.
package script

import (
	"bytes"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/textfile"
)

// A Script is a file of statements whose parameters have no values yet.
type Script struct {
	Header Header

	text       Text
	statements []Text // without the header
}

// Parse splits text, which came from the named file, and reads its header.
func Parse(file string, text []byte) (*Script, error) {
	decoded, err := io.ReadAll(textfile.NewReader(bytes.NewReader(text)))
	s := &Script{text: NewText(file, string(decoded))}
	if err != nil {
		return nil, s.text.Errorf(0, "%v", err)
	}
	for at, r := range s.text.sql {
		if r == 0 || r == utf8.RuneError && !strings.HasPrefix(s.text.sql[at:], string(r)) {
			return nil, s.text.Errorf(at, "this line is not UTF-8 text; save the file as UTF-8")
		}
	}
	p := newParser(s.text)
	for !p.done() {
		if p.accept(";") {
			continue
		}
		first := p.next()
		for !p.done() && !p.peek(0).Is(";") {
			p.next()
		}
		if statement := p.since(first); first.Is("JOB") && s.Header.Text.Empty() && len(s.statements) == 0 {
			if s.Header, err = parseHeader(statement); err != nil {
				return nil, err
			}
		} else {
			s.statements = append(s.statements, statement)
		}
	}
	if p.err != nil {
		return nil, p.err
	}
	return s, nil
}

// Empty reports whether s has no statements, apart from any header.
func (s *Script) Empty() bool { return len(s.statements) == 0 }

// Statements returns the statements with their parameters put in. values has the SQL
// of a constant for each, and overrides the header. If expand is not nil, it then
// changes each string that starts with / and stands where a path does.
func (s *Script) Statements(values map[string]string, expand func(path string) string) ([]Statement, error) {
	b, err := s.bind(values)
	if err != nil {
		return nil, err
	}
	var statements []Statement
	for _, text := range s.statements {
		if text, err = b.fill(text); err != nil {
			return nil, err
		}
		if expand != nil {
			if text, err = expandPaths(text, expand); err != nil {
				return nil, err
			}
		}
		p := newParser(text)
		if statements = append(statements, p.statement()); p.err != nil {
			return nil, p.err
		}
	}
	if err := b.checkUsed(); err != nil {
		return nil, err
	}
	return statements, nil
}

// Line returns the first line that has the given text, or else 1.
func (s *Script) Line(text string) int {
	at := max(strings.Index(s.text.sql, text), 0)
	return s.text.Slice(at, at).Line()
}
