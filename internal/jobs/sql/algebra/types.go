package algebra

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/script"
)

// Unsupported is why a query cannot be divided.
type Unsupported string

func (u Unsupported) Error() string { return string(u) }

var spellings = strings.NewReplacer(" WITH TIME ZONE", "TZ", " ", "", "\n", "", `"`, "")

// SameType reports whether two of DuckDB's ways to write a type mean the same.
func SameType(a, b string) bool { return a != "" && spellings.Replace(a) == spellings.Replace(b) }

// Integral reports whether a type is one of the integers.
func Integral(typ string) bool {
	return slices.Contains([]string{"TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT"}, strings.TrimPrefix(typ, "U"))
}

// Exact reports whether sums of a type do not depend on their order.
func Exact(typ string) bool {
	return Integral(typ) || strings.HasPrefix(typ, "DECIMAL") && strings.HasSuffix(typ, ")")
}

// Nested reports whether a type's values have parts.
func Nested(typ string) bool {
	return strings.HasSuffix(typ, "]") || slices.ContainsFunc([]string{"STRUCT", "MAP", "TUPLE", "UNION", "VARIANT"}, func(kind string) bool { return strings.HasPrefix(typ, kind) })
}

// Blurred reports whether values of a type can be equal and still be told apart, as
// 0.0 and -0.0 can, or a month and 30 days.
func Blurred(typ string) bool {
	return slices.ContainsFunc([]string{"DOUBLE", "FLOAT", "INTERVAL", "VARIANT"}, func(kind string) bool { return strings.Contains(typ, kind) })
}

// carriers has the types that Parquet returns as they were, and for others one that it does.
var carriers = map[string]string{
	"BOOLEAN": "", "TINYINT": "", "SMALLINT": "", "INTEGER": "", "BIGINT": "", "UTINYINT": "", "USMALLINT": "", "UINTEGER": "", "UBIGINT": "",
	"FLOAT": "", "DOUBLE": "", "DECIMAL": "", "VARCHAR": "", "BLOB": "", "UUID": "",
	"DATE": "", "TIME": "", "TIME_NS": "", "TIMESTAMP": "", "TIMESTAMP_NS": "", "TIMESTAMPTZ": "",

	"HUGEINT": "VARCHAR", "UHUGEINT": "VARCHAR", "BIGNUM": "VARCHAR", "TIMETZ": "VARCHAR", "INTERVAL": "VARCHAR", "BIT": "VARCHAR", "ENUM": "VARCHAR", "JSON": "VARCHAR",
	"TIMESTAMP_S": "TIMESTAMP", "TIMESTAMP_MS": "TIMESTAMP", "NULL": "BOOLEAN",
}

// Stored returns a type that holds every value of typ through a Parquet file, and
// that casts from and to it. That is typ itself where it can be.
func Stored(typ string) (string, error) {
	tokens, err := script.NewText("type", typ).Tokens()
	if err != nil {
		return "", err
	}
	p := &typeParser{text: typ, tokens: tokens}
	stored := p.stored()
	if p.failed || len(p.tokens) > 0 {
		return "", Unsupported(fmt.Sprintf("Parquet cannot hold every value of the type %.100s", typ))
	}
	if !p.changed {
		return typ, nil
	}
	return stored, nil
}

type typeParser struct {
	text            string
	tokens          []script.Token
	changed, failed bool
}

func (p *typeParser) next() (t script.Token) {
	if p.failed = p.failed || len(p.tokens) == 0; !p.failed {
		t, p.tokens = p.tokens[0], p.tokens[1:]
	}
	return t
}

func (p *typeParser) accept(text string) bool {
	found := len(p.tokens) > 0 && p.text[p.tokens[0].Start:p.tokens[0].End] == text
	if found {
		p.next()
	}
	return found
}

// list reads what is in parentheses, if anything.
func (p *typeParser) list(item func(i int) string) string {
	if !p.accept("(") {
		return ""
	}
	items := []string{item(0)}
	for p.accept(",") {
		items = append(items, item(len(items)))
	}
	p.failed = p.failed || !p.accept(")")
	return "(" + strings.Join(items, ", ") + ")"
}

func (p *typeParser) stored() (typ string) {
	verbatim := func(int) string {
		t := p.next()
		return p.text[t.Start:t.End]
	}
	switch name := strings.ToUpper(p.next().Value); name {
	case "STRUCT", "TUPLE":
		fields := p.list(func(i int) string {
			if name == "STRUCT" {
				return verbatim(i) + " " + p.stored()
			}
			p.changed = true
			return fmt.Sprint("f", i, " ", p.stored())
		})
		typ, p.failed = "STRUCT"+fields, p.failed || fields == ""
	case "MAP":
		typ = name + p.list(func(int) string { return p.stored() })
	default:
		if p.accept("WITH") && p.accept("TIME") && p.accept("ZONE") {
			name += "TZ"
		}
		carrier, known := carriers[name]
		if typ, p.failed = name+p.list(verbatim), p.failed || !known; carrier != "" {
			typ, p.changed = carrier, true
		}
	}
	for p.accept("[") {
		if typ += "[]"; !p.accept("]") {
			p.next()
			p.changed, p.failed = true, p.failed || !p.accept("]")
		}
	}
	return typ
}
