package script

import "slices"

func (p *parser) create(whole source) Statement {
	orReplace := p.accept("OR REPLACE")
	p.refuse(refusedCreations)
	external, view := p.at("EXTERNAL"), p.at("VIEW")
	if !p.accept("TABLE", "EXTERNAL TABLE", "VIEW") {
		p.expected("TABLE or VIEW, which are all that Fallow has")
	}
	if orReplace && p.at("IF NOT EXISTS") {
		p.fail(p.peek(0), "OR REPLACE and IF NOT EXISTS contradict each other; leave one out")
	}
	ifNotExists, name := p.accept("IF NOT EXISTS"), p.table()
	if view {
		return p.view(CreateView{source: whole, Name: name, OrReplace: orReplace, IfNotExists: ifNotExists})
	}
	return p.createTable(CreateTable{source: whole, Name: name, OrReplace: orReplace, IfNotExists: ifNotExists, External: external})
}

func (p *parser) view(v CreateView) Statement {
	if p.at("(") {
		v.Aliases = valuesOf(p.names())
	}
	if p.comment(); p.accept("TBLPROPERTIES") {
		p.properties()
	}
	p.expect("AS")
	v.Query = p.query()
	return v
}

func (p *parser) createTable(t CreateTable) Statement {
	var s storage
	columns := p.peek(0)
	if p.atNames() {
		t.Aliases = valuesOf(p.names())
	} else if p.at("(") {
		t.Columns, s.nested = p.columns()
	}
	var seen []string
	for !p.done() && !p.at("AS") {
		clause := p.peek(0)
		if name := p.clause(&t, &s); slices.Contains(seen, name) {
			p.fail(clause, "%s is given twice", name)
		} else {
			seen = append(seen, name)
		}
	}
	if p.accept("AS") {
		t.Query = p.query("WITH NO DATA", "WITH DATA")
		if p.accept("WITH NO DATA") {
			t.Query = t.Query.Wrap("SELECT * FROM (", ") LIMIT 0")
		}
		p.accept("WITH DATA")
	}
	switch {
	case !t.Query.Empty() && !t.Columns.Empty():
		p.fail(columns, "the query gives the columns their types; list only names here, and CAST in the query")
	case !t.Query.Empty() && !t.PartitionColumns.Empty():
		p.fail(columns, "with a query, PARTITIONED BY names some of its columns, without types")
	case t.Query.Empty() && t.Aliases != nil:
		p.fail(columns, "these columns need types, or else AS and a query")
	case t.Query.Empty() && t.Columns.Empty() && t.Location == "":
		p.expected("columns in parentheses, AS and a query, or LOCATION")
	}
	p.layout(&t, &s)
	return t
}

// clause reads one of those between a table's columns and its query, and names it.
func (p *parser) clause(t *CreateTable, s *storage) string {
	p.refuse(refusedClauses)
	switch {
	case p.comment():
		return "COMMENT"
	case p.accept("PARTITIONED BY", "PARTITION BY"):
		if p.atNames() {
			t.PartitionBy = valuesOf(p.names())
		} else {
			t.PartitionColumns, _ = p.columns()
		}
		return "PARTITIONED BY"
	case p.accept("ROW FORMAT"):
		p.rowFormat(s)
		return "ROW FORMAT"
	case p.accept("STORED AS", "USING"):
		p.storedAs(s)
		return "STORED AS"
	case p.accept("LOCATION"):
		t.Location = p.path()
		return "LOCATION"
	case p.accept("TBLPROPERTIES"):
		s.tableProperties = p.properties()
		return "TBLPROPERTIES"
	}
	p.expected("AS, PARTITIONED BY, ROW FORMAT, STORED AS, LOCATION or TBLPROPERTIES")
	return ""
}
