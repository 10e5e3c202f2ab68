package script

import "strings"

// insert reads what follows INSERT. with is what preceded it.
func (p *parser) insert(whole source, with Text) Statement {
	p.refuse(refusedInserts)
	s := Insert{source: whole, Overwrite: p.accept("OVERWRITE INTO", "OVERWRITE")}
	if !s.Overwrite && !p.accept("INTO") {
		p.expected("INTO or OVERWRITE")
	}
	p.accept("TABLE")
	s.Name = p.table()
	if p.accept("AS") {
		p.name("an alias")
	}
	if p.accept("PARTITION") {
		p.list(func() { s.Partition = append(s.Partition, p.partition()) })
	}
	if s.ByName = p.accept("BY NAME"); !s.ByName {
		p.accept("BY POSITION")
	}
	if p.atNames() {
		s.Columns = p.names()
	}
	p.refuse(refusedInserts)
	nested := p.peek(0).Is("WITH", "(", "PIVOT", "UNPIVOT")
	s.Query = p.query("ON CONFLICT (", "ON CONFLICT DO", "RETURNING")
	p.refuse(refusedInserts)
	if !with.Empty() {
		if nested {
			s.Query = s.Query.Wrap("SELECT * FROM (", ")")
		}
		s.Query = with.Wrap("", " ").Join(s.Query)
	}
	return s
}

func (p *parser) partition() Option {
	o := Option{Name: strings.ToLower(p.name("a partition column").Value)}
	if p.accept("=") {
		if o.Value = p.until(",", ")"); o.Value.Empty() {
			p.expected("a value")
		}
	}
	return o
}
