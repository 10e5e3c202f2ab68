package script

import "strings"

// statement reads all that is left.
func (p *parser) statement() Statement {
	first := p.peek(0)
	whole := source{p.text.Slice(first.Start, len(p.text.sql))}
	p.refuse(refusedStatements)
	var s Statement = Query{whole}
	switch {
	case first.Is("JOB"):
		p.fail(first, "a script has one JOB header, before all its statements")
	case p.accept("EXPLAIN"):
		s = p.explain(whole)
	case p.accept("CREATE"):
		s = p.create(whole)
	case p.accept("DROP"):
		s = p.drop(whole)
	case p.accept("COPY"):
		s = p.copy(whole)
	case p.accept("SET", "RESET"):
		s = p.set(whole)
	case p.accept("SHOW", "DESCRIBE", "DESC"):
		s = p.describe(whole)
	case p.accept("INSERT"):
		s = p.insert(whole, Text{})
	case first.Is("WITH"):
		with := p.until("INSERT INTO", "INSERT OVERWRITE", "INSERT OR", "SELECT", "FROM", "DELETE FROM", "MERGE INTO", "UPDATE")
		if p.last.Is(")") {
			p.refuse(refusedStatements)
		}
		if p.accept("INSERT") {
			s = p.insert(whole, with)
		}
		p.tokens = nil
	case first.Is("FROM"):
		if p.until("INSERT INTO", "INSERT OVERWRITE"); !p.done() {
			p.fail(p.peek(0), "Fallow has no FROM before INSERT; write INSERT ... SELECT ... FROM, once for each table")
		}
	default:
		p.tokens = nil
	}
	p.end()
	return s
}

func (p *parser) explain(whole source) Statement {
	switch {
	case p.done(), p.at("EXPLAIN"):
		p.expected("a statement to explain")
	case p.at("ANALYZE"), p.at("ANALYSE"), p.at("( ANALYZE"), p.at("( FORMAT"):
		p.fail(p.peek(0), "EXPLAIN takes no options; to see what each stage took, run the statement and then `fallow job show`")
	}
	return Explain{whole, p.statement()}
}

func (p *parser) drop(whole source) Statement {
	d := Drop{source: whole, View: p.accept("VIEW")}
	if !d.View && !p.accept("TABLE") {
		p.expected("TABLE or VIEW, which are all that Fallow has")
	}
	d.IfExists = p.accept("IF EXISTS")
	d.Name = p.table()
	if p.at(",") {
		p.fail(p.peek(0), "DROP takes one name; write a statement for each")
	}
	p.accept("PURGE", "RESTRICT", "CASCADE")
	return d
}

func (p *parser) describe(whole source) Statement {
	if p.last.Is("SHOW") {
		p.refuse(refusedShows)
	}
	if p.done() || p.accept("ALL TABLES", "TABLES", "ALL") {
		if p.accept("FROM", "IN") {
			p.schema()
		}
		return ShowTables{whole}
	}
	if p.peek(1).Kind != 0 && !p.peek(1).Is(".") {
		p.accept("COLUMNS FROM", "COLUMNS IN", "TABLE", "EXTENDED", "FORMATTED")
	}
	d := Describe{source: whole}
	switch first := p.peek(0); {
	case first.Is("(", "SELECT", "FROM", "WITH", "VALUES", "PIVOT", "UNPIVOT", "SUMMARIZE", "DESCRIBE"):
		d.Query = p.query()
	case first.Kind == String, p.peek(1).Is("("):
		d.Query = p.query().Wrap("SELECT * FROM ", "")
	default:
		d.Name = p.table()
		d.Query = d.Name.Text.Wrap("SELECT * FROM ", "")
	}
	return d
}

func (p *parser) set(whole source) Statement {
	s := Set{source: whole, Reset: p.last.Is("RESET")}
	if p.peek(1).isName() && !p.peek(1).Is("TO") {
		if p.at("VARIABLE") {
			p.fail(p.peek(0), "Fallow has no variables; use a parameter, $name, and give it with --param or in the JOB header")
		}
		p.accept("SESSION", "LOCAL", "GLOBAL")
	}
	zone := p.accept("TIME ZONE")
	if s.Name = "timezone"; !zone {
		s.Name = strings.ToLower(p.name("a setting's name").Value)
		for p.accept(".") {
			s.Name += "." + strings.ToLower(p.name("a setting's name").Value)
		}
	}
	switch {
	case s.Reset:
	case !zone && !p.accept("=", "TO"):
		p.expected("= or TO")
	case p.done():
		p.expected("a value")
	case p.accept("DEFAULT"), zone && p.accept("LOCAL"):
		s.Reset = true
	case p.at("CAST ("): // a parameter that has a type
		s.Value = p.constant().text
	case p.peek(0).Kind == String, p.peek(0).Kind == Quoted:
		s.Value = p.next().Value
	default:
		s.Value = p.until().sql
	}
	return s
}
