package script

import (
	"io/fs"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
)

// Constant returns the SQL for text, or NULL for nil, cast to typ unless that is empty.
func Constant(text *string, typ string) (string, error) {
	sql := "NULL"
	if text != nil {
		if !isText(*text) {
			return "", fault.Newf(fs.ErrInvalid, "%.40q is not UTF-8 text without NUL characters; pass bytes as a BLOB", *text)
		}
		sql = literal(*text)
	}
	if typ != "" && !isType(typ) {
		return "", fault.Newf(fs.ErrInvalid, "%.60q is not a type such as DATE, DECIMAL(18,2) or VARCHAR[]", typ)
	}
	return cast(sql, typ), nil
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.ContainsRune(s, 0) }

func cast(sql, typ string) string {
	if typ == "" {
		return sql
	}
	return "CAST(" + sql + " AS " + typ + ")"
}

var (
	typeCharacters = regexp.MustCompile(`^[A-Za-z][\w ,()\[\]]*$`)
	notInTypes     = regexp.MustCompile(`(?i)\b(select|from|values|table|as)\b|[(,] *\(`)
)

func isType(s string) bool {
	depth := 0
	for _, c := range s {
		if depth += (Token{Kind: Symbol, Value: string(c)}).nesting(); depth < 0 || depth == 0 && c == ',' {
			return false
		}
	}
	return depth == 0 && typeCharacters.MatchString(s) && !notInTypes.MatchString(s)
}

// A constant is a value, with SQL for it that has been written afresh.
type constant struct {
	sql, text string
	null      bool
}

// constant reads a string, a number, TRUE, FALSE or NULL, with or without a type.
func (p *parser) constant() (c constant) {
	first := p.peek(0)
	var typ string
	switch {
	case p.accept("CAST ("):
		c = p.plainConstant()
		p.expect("AS")
		typ = p.until(")").sql
		p.expect(")")
	case first.Kind == Word && p.peek(1).Kind == String:
		typ, c = p.next().Value, p.plainConstant()
	default:
		if c = p.plainConstant(); !p.accept("::") {
			return c
		}
		typ = p.until(",", ")").sql
	}
	if !isType(typ) {
		p.fail(first, "%.60q is not a type", typ)
	}
	c.sql = cast(c.sql, typ)
	return c
}

func (p *parser) plainConstant() constant {
	switch t := p.peek(0); {
	case t.Kind == String && isText(t.Value):
		return constant{sql: portable(p.next().Value), text: t.Value}
	case t.Kind == Number, t.Is("TRUE", "FALSE", "NULL"):
		return constant{p.next().Value, t.Value, t.Is("NULL")}
	case t.Is("-") && p.peek(1).Kind == Number:
		text := p.next().Value + p.next().Value
		return constant{sql: "(" + text + ")", text: text}
	}
	p.expected("a constant, such as 'text', 5 or DATE '2030-01-31'")
	return constant{}
}
