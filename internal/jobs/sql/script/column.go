package script

// maxNesting bounds how far types lie within each other.
const maxNesting = 100

// A translation turns the columns of a table from Hive's words into DuckDB's.
type translation struct {
	*parser
	edits  []Edit
	nested Token // the first of Hive's types that holds others, if any
}

// columns reads names and types in parentheses, and returns what is between those.
func (p *parser) columns() (columns Text, nested Token) {
	t := translation{parser: p}
	first, last := p.peek(1), Token{}
	p.list(func() {
		t.column()
		last = p.last
	})
	if p.err != nil {
		return Text{}, Token{}
	}
	for i := range t.edits {
		t.edits[i].Start -= first.Start
		t.edits[i].End -= first.Start
	}
	return p.span(first, last).Edit(t.edits...), t.nested
}

// respell replaces what has been read from first on.
func (t *translation) respell(first Token, with string) {
	t.edits = append(t.edits, Edit{first.Start, t.last.End, with})
}

func (t *translation) column() {
	t.refuse(refusedConstraints)
	if name := t.name("a column's name"); t.last.Kind == Quoted {
		t.respell(t.last, identifier(name.Value))
	}
	t.typ(0)
}

// typ reads a type and whatever follows it, up to a comma or a closing bracket.
func (t *translation) typ(depth int) {
	first := t.peek(0)
	t.refuse(refusedConstraints)
	switch {
	case depth > maxNesting:
		t.fail(first, "types are nested more than %d deep", maxNesting)
	case t.at("UNIONTYPE"):
		t.fail(first, "Fallow does not support UNIONTYPE; use a STRUCT with a field for each choice")
	case t.accept("ARRAY <", "MAP <", "STRUCT <"):
		t.container(first, depth+1)
	case t.accept("STRING"):
		t.respell(first, "VARCHAR")
	case t.accept("BINARY"):
		t.respell(first, "BLOB")
	case t.accept("TIMESTAMP WITH LOCAL TIME ZONE"):
		t.respell(first, "TIMESTAMPTZ")
	default:
		t.name("a type")
	}
	for brackets := 0; !t.done() && (brackets > 0 || !t.peek(0).Is(",", ")", ">")); {
		if brackets == 0 {
			t.refuse(refusedConstraints)
			if end := t.last.End; t.comment() {
				t.respell(Token{Start: end}, "")
				continue
			}
		}
		brackets += t.next().nesting()
	}
}

// container reads what follows the < of one of Hive's types.
func (t *translation) container(kind Token, depth int) {
	if t.nested.Kind == 0 {
		t.nested = kind
	}
	closing := ")"
	switch {
	case kind.Is("ARRAY"):
		t.respell(kind, "")
		t.typ(depth)
		closing = "[]"
	case kind.Is("MAP"):
		t.respell(kind, "MAP(")
		t.typ(depth)
		t.expect(",")
		t.typ(depth)
	default:
		t.respell(kind, "STRUCT(")
		for more := true; more; more = t.accept(",") {
			first, name := t.peek(0), t.name("a field's name")
			t.accept(":")
			t.respell(first, identifier(name.Value)+" ")
			t.typ(depth)
		}
	}
	t.expect(">")
	t.respell(t.last, closing)
}
