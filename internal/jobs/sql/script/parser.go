package script

import (
	"strings"
)

// A parser walks the tokens of one statement. Its first error sticks and uses up the
// tokens, so only the end of a parse need look for one.
type parser struct {
	text   Text
	tokens []Token // those not yet read
	last   Token   // the one before them
	err    error
}

func newParser(text Text) *parser {
	tokens, err := text.Tokens()
	return &parser{text: text, tokens: tokens, err: err}
}

func (p *parser) done() bool { return len(p.tokens) == 0 }

// peek returns a token yet to be read, or past the end one of no kind.
func (p *parser) peek(n int) Token {
	if n < len(p.tokens) {
		return p.tokens[n]
	}
	return Token{Start: len(p.text.sql), End: len(p.text.sql)}
}

func (p *parser) next() Token {
	p.last = p.peek(0)
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return p.last
}

func (p *parser) fail(at Token, format string, args ...any) {
	if p.err == nil {
		p.err = p.text.Errorf(at.Start, format, args...)
	}
	p.tokens = nil
}

func (p *parser) expected(what string) {
	if t := p.peek(0); p.done() {
		p.fail(t, "expected %s, but the statement ends", what)
	} else {
		p.fail(t, "expected %s, but found %.40s", what, p.text.sql[t.Start:t.End])
	}
}

// at reports whether the words of phrase come next.
func (p *parser) at(phrase string) bool {
	for i, word := range strings.Fields(phrase) {
		if !p.peek(i).Is(word) {
			return false
		}
	}
	return true
}

// accept reads the first of phrases that comes next, if any does.
func (p *parser) accept(phrases ...string) bool {
	for _, phrase := range phrases {
		if p.at(phrase) {
			for range strings.FieldsSeq(phrase) {
				p.next()
			}
			return true
		}
	}
	return false
}

func (p *parser) expect(phrase string) {
	if !p.accept(phrase) {
		p.expected(phrase)
	}
}

func (p *parser) end() {
	if !p.done() {
		p.expected("the end of the statement")
	}
}

func (p *parser) span(first, last Token) Text {
	return p.text.Slice(first.Start, max(first.Start, last.End))
}

// since returns what has been read from first on.
func (p *parser) since(first Token) Text { return p.span(first, p.last) }

// until reads up to the first of phrases that is outside brackets, or to the end.
func (p *parser) until(phrases ...string) Text {
	first := p.peek(0)
	for depth := 0; !p.done(); depth += p.next().nesting() {
		for _, phrase := range phrases {
			if depth == 0 && p.at(phrase) {
				return p.since(first)
			}
		}
	}
	return p.since(first)
}

// maxItems bounds a list of columns, options or parameters.
const maxItems = 10_000

// list reads items in parentheses.
func (p *parser) list(item func()) {
	p.expect("(")
	item()
	for n := 1; p.accept(",") && !p.at(")"); n++ {
		if n == maxItems {
			p.fail(p.peek(0), "a list may have at most %d items", maxItems)
		}
		item()
	}
	if !p.accept(")") {
		p.expected("a comma or )")
	}
}

func (p *parser) string(what string) string {
	if p.peek(0).Kind != String {
		p.expected(what + " in single quotes")
	}
	return p.next().Value
}

func (p *parser) name(what string) Name {
	if t := p.peek(0); !t.isName() || t.Value == "" {
		p.expected(what)
	}
	t := p.next()
	return Name{t.Value, p.span(t, t)}
}

// table reads the name of a table or view.
func (p *parser) table() Name {
	if p.peek(0).Kind == String {
		p.fail(p.peek(0), "expected a table's name, but found a string; to write files, use COPY (query) TO 'path'")
	}
	if p.peek(1).Is(".") {
		p.schema()
		p.next()
	}
	return p.name("a table's name")
}

func (p *parser) schema() {
	if name := p.name("a schema").Value; !strings.EqualFold(name, "main") && !strings.EqualFold(name, "default") {
		p.fail(p.last, "there is no schema %q: all tables are in main, so leave it out or make it part of the table's name", name)
	}
}

// atNames reports whether a list of nothing but names comes next, with or without COMMENTs.
func (p *parser) atNames() bool {
	i := 0
	for separator := "("; p.peek(i).Is(separator) && p.peek(i+1).isName(); separator = "," {
		if i += 2; p.peek(i).Is("COMMENT") && p.peek(i+1).Kind == String {
			i += 2
		}
	}
	return i > 0 && (p.peek(i).Is(")") || p.peek(i).Is(",") && p.peek(i+1).Is(")"))
}

func (p *parser) names() (names []Name) {
	p.list(func() {
		names = append(names, p.name("a column's name"))
		p.comment()
	})
	return names
}

func (p *parser) comment() bool {
	found := p.accept("COMMENT")
	if found {
		p.string("a comment")
	}
	return found
}

func valuesOf(names []Name) (values []string) {
	for _, name := range names {
		values = append(values, name.Value)
	}
	return values
}

// query reads a query that ends at the first of phrases, or with the statement.
func (p *parser) query(phrases ...string) Text {
	text := p.until(phrases...)
	if text.Empty() {
		p.expected("a query")
	}
	return text
}
