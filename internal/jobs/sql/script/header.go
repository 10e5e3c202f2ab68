package script

import (
	"slices"
	"strings"
)

// A Header is a script's JOB statement. It is zero if there is none.
type Header struct {
	Text   Text
	Fields []Field // the name, and then each clause but PARAMETERS

	defaults []parameter
}

// A Field is a part of a header, whose value has not been checked.
type Field struct {
	Key   string // as in YAML: "name", "queue" and so on
	Value string // unquoted
	Line  int
}

var headerClauses = []string{"QUEUE", "PRIORITY", "SCHEDULE", "TIMEZONE", "OVERLAP", "DEADLINE", "PARAMETERS"}

func parseHeader(text Text) (Header, error) {
	p, h := newParser(text), Header{Text: text}
	p.next()
	if p.peek(0).Is(headerClauses...) && p.peek(1).Kind != 0 && !p.peek(1).Is(headerClauses...) {
		p.expected("the job's name")
	}
	h.Fields = []Field{p.field("name", "the job's name")}
	var seen []string
	for !p.done() {
		clause := p.peek(0)
		key := strings.ToLower(clause.Value)
		if p.accept("TIME ZONE") {
			key = "timezone"
		} else if !p.accept(headerClauses...) {
			p.expected("a semicolon or one of " + strings.Join(headerClauses, ", "))
		}
		switch {
		case slices.Contains(seen, key):
			p.fail(clause, "%s is given twice", strings.ToUpper(key))
		case key == "parameters":
			h.defaults = p.defaults()
		case key == "schedule" && p.peek(0).Kind != String:
			p.expected("a schedule in single quotes, such as '0 2 * * *'")
		default:
			h.Fields = append(h.Fields, p.field(key, "a value for "+strings.ToUpper(key)))
		}
		seen = append(seen, key)
	}
	return h, p.err
}

// field reads something in quotes, or else tokens that touch, such as etl.daily or -5.
func (p *parser) field(key, what string) Field {
	if p.done() {
		p.expected(what)
	}
	first := p.next()
	value := first.Value
	if first.Kind != String && first.Kind != Quoted {
		for !p.done() && p.peek(0).Start == p.last.End {
			p.next()
		}
		value = p.since(first).sql
	}
	return Field{key, value, p.since(first).Line()}
}

func (p *parser) defaults() (defaults []parameter) {
	p.list(func() {
		if t := p.peek(0); !t.isName() && t.Kind != Number && t.Kind != Parameter {
			p.expected("a parameter's name")
		}
		t := p.next()
		name := strings.ToLower(t.Value)
		if slices.ContainsFunc(defaults, func(d parameter) bool { return d.name == name }) {
			p.fail(t, "parameter %s is given twice", name)
		}
		p.expect("=")
		defaults = append(defaults, parameter{name: name, constant: p.constant(), declared: p.span(t, t)})
	})
	return defaults
}
