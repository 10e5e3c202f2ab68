package script

import (
	"path"
	"slices"
	"strings"
)

func (p *parser) copy(whole source) Statement {
	s := Copy{source: whole}
	switch first := p.peek(0); {
	case p.accept("("):
		s.Query = p.query(")")
		p.expect(")")
	case first.Kind == String:
		s.Query = p.span(first, p.next()).Wrap("SELECT * FROM ", "")
	default:
		table := p.table()
		var columns []Name
		if p.at("(") {
			columns = p.names()
		}
		if p.accept("FROM") {
			return p.copyFrom(Insert{source: whole, Name: table, Columns: columns})
		}
		s.Query = selecting(columns, table.Text)
	}
	p.expect("TO")
	s.Path = p.path()
	s.Target = p.since(p.last)
	s.Options = p.options()
	return s
}

func selecting(columns []Name, from Text) Text {
	if len(columns) == 0 {
		return from.Wrap("SELECT * FROM ", "")
	}
	var rest []Text
	for _, c := range columns[1:] {
		rest = append(rest, c.Text.Wrap(", ", ""))
	}
	return columns[0].Text.Wrap("SELECT ", "").Join(append(rest, from.Wrap(" FROM ", ""))...)
}

// options reads a list of them, or those that may go without parentheses.
func (p *parser) options() (options []Option) {
	add := func(at Token, name string, value Text) {
		if name = strings.ToLower(name); slices.ContainsFunc(options, func(o Option) bool { return o.Name == name }) {
			p.fail(at, "option %s is given twice", strings.ToUpper(name))
		}
		options = append(options, Option{name, value})
	}
	if p.accept("WITH"); p.at("(") {
		p.list(func() {
			at, name := p.peek(0), p.name("an option's name")
			p.accept("=")
			add(at, name.Value, p.until(",", ")"))
		})
		return options
	}
	for {
		switch t := p.peek(0); {
		case p.accept("CSV"):
			add(t, "format", p.since(t))
		case p.accept("HEADER"):
			add(t, t.Value, p.since(p.peek(0)))
		case p.accept("DELIMITER", "NULL", "QUOTE", "ESCAPE", "ENCODING"):
			p.accept("AS")
			p.string("a value")
			add(t, t.Value, p.since(p.last))
		default:
			return options
		}
	}
}

var (
	extensions = map[string]string{".parquet": "parquet", ".csv": "csv", ".tsv": "csv", ".json": "json", ".jsonl": "json", ".ndjson": "json"}
	// readerNames has the options that the read_ functions name otherwise than COPY.
	readerNames = map[string]string{"delimiter": "delim", "separator": "delim", "null": "nullstr", "date_format": "dateformat", "timestamp_format": "timestampformat"}
	// typingOptions do nothing unless read_csv converts the values itself.
	typingOptions = []string{"all_varchar", "columns", "types", "dateformat", "timestampformat", "decimal_separator", "thousands"}
)

// copyFrom gives s the query that reads the path which comes next.
func (p *parser) copyFrom(s Insert) Statement {
	name := p.path()
	arguments := p.text.Slice(p.last.Start, p.last.End)
	arguments = arguments.Edit(Edit{0, len(arguments.sql), literal(name)})
	format := extensions[path.Ext(strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(name), ".gz"), ".zst"))]
	options, typed := p.options(), false
	if format == "" && len(options) > 0 {
		format = "csv"
	}
	var more []Text
	for _, o := range options {
		v := newParser(o.Value)
		switch first := v.peek(0); o.Name {
		case "format":
			if format = extensions["."+strings.ToLower(first.Value)]; format == "" && p.err == nil {
				p.err = o.Value.Errorf(0, "FORMAT must be parquet, csv or json")
			}
		case "array":
			if !first.Is("FALSE") && first.Value != "0" {
				arguments = arguments.Wrap("", ", format = 'array'")
			}
		default:
			if name, ok := readerNames[o.Name]; ok {
				o.Name = name
			}
			typed = typed || slices.Contains(typingOptions, o.Name)
			if leading(o.Name, isAlphanumeric) != o.Name {
				o.Name = identifier(o.Name)
			}
			more = append(more, v.argument().Wrap(", "+o.Name+" = ", ""))
		}
	}
	if arguments = arguments.Join(more...); format == "csv" && !typed {
		// The table's types then convert the text, with no guessed type in between.
		arguments, s.Untyped = arguments.Wrap("", ", all_varchar = true"), true
	}
	if format != "" {
		arguments = arguments.Wrap("read_"+format+"(", ")")
	}
	if s.Query = selecting(nil, arguments); format == "json" {
		s.Query, s.ByName, s.Columns = selecting(s.Columns, arguments), true, nil
	}
	return s
}

// argument returns the value of one of COPY's options as a function would take it.
func (p *parser) argument() Text {
	var sql string
	switch first := p.peek(0); {
	case p.done():
		sql = "true"
	case p.atNames():
		names := valuesOf(p.names())
		for i, name := range names {
			names[i] = literal(name)
		}
		sql = "[" + strings.Join(names, ", ") + "]"
	case len(p.tokens) == 1 && first.isName() && !first.Is("TRUE", "FALSE"):
		sql = literal(first.Value)
	default:
		return p.text
	}
	return p.text.Edit(Edit{0, len(p.text.sql), sql})
}
