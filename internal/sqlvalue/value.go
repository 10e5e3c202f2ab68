// Package sqlvalue converts between Go's values and DuckDB's text for them, in which
// the rows of answers and the parameters of scripts travel.
package sqlvalue

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"
)

// A Kind is a family of DuckDB's types whose text is read alike.
type Kind int

// The kinds.
const (
	Text Kind = iota // and any type that has no other kind
	Bool
	Integer // fits in an int64
	BigInteger
	Decimal
	Float
	Blob
	Time // a date or a timestamp
	Interval
	JSON
	Nested
)

var kinds = map[string]Kind{
	"BOOLEAN": Bool, "TINYINT": Integer, "SMALLINT": Integer, "INTEGER": Integer, "BIGINT": Integer,
	"UTINYINT": Integer, "USMALLINT": Integer, "UINTEGER": Integer,
	"UBIGINT": BigInteger, "HUGEINT": BigInteger, "UHUGEINT": BigInteger, "BIGNUM": BigInteger,
	"DECIMAL": Decimal, "FLOAT": Float, "DOUBLE": Float, "BLOB": Blob, "INTERVAL": Interval, "JSON": JSON,
	"DATE": Time, "TIMESTAMP": Time, "TIMESTAMP_S": Time, "TIMESTAMP_MS": Time, "TIMESTAMP_NS": Time,
	"TIMESTAMPTZ": Time, "TIMESTAMPTZ_NS": Time, "TIMESTAMP WITH TIME ZONE": Time,
}

// KindOf returns the kind of a type as DuckDB names it, or Text if that is nested.
func KindOf(typ string) Kind {
	if strings.HasSuffix(typ, "]") {
		return Text
	}
	name, _, _ := strings.Cut(typ, "(")
	return kinds[name]
}

// Numeric reports whether values of kind k are numbers.
func (k Kind) Numeric() bool { return k == Integer || k == BigInteger || k == Decimal || k == Float }

// A Value is one field of a row.
type Value struct {
	Kind Kind
	Null bool
	Text string

	nested string // as JSON
}

// JSON returns v as valid JSON. A number keeps all its digits, and one that JSON lacks
// becomes "NaN", "Infinity" or "-Infinity".
func (v Value) JSON() []byte {
	switch {
	case v.Null:
		return []byte("null")
	case v.Kind == Nested:
		return strict(v.nested)
	case v.Kind == JSON, v.Kind == Float:
		return strict(v.Text)
	case v.Kind == Decimal && strings.HasPrefix(strings.TrimPrefix(v.Text, "-"), "."):
		return []byte(strings.Replace(v.Text, ".", "0.", 1))
	case v.Kind == Bool, v.Kind.Numeric():
		return []byte(v.Text)
	}
	return quote(v.Text)
}

func quote(s string) []byte {
	if !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r == '"' || r == '\\' }) {
		return append(append(append(make([]byte, 0, len(s)+2), '"'), s...), '"')
	}
	var b bytes.Buffer
	e := json.NewEncoder(&b)
	e.SetEscapeHTML(false)
	_ = e.Encode(s) // a string always can be
	return bytes.TrimSpace(b.Bytes())
}

// lax finds what only DuckDB takes for JSON, and strings so as to pass over them.
var lax = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|(?i:-?nan|-?inf(?:inity)?)|,\s*[\]}]`)

// strict returns DuckDB's JSON as others read it, on one line.
func strict(text string) []byte {
	var b bytes.Buffer
	if json.Compact(&b, []byte(text)) == nil {
		return b.Bytes()
	}
	mended := lax.ReplaceAllStringFunc(text, func(found string) string {
		switch {
		case found[0] == '"':
			return found
		case found[0] == ',':
			return found[len(found)-1:]
		case strings.ContainsAny(found, "aA"):
			return `"NaN"`
		case found[0] == '-':
			return `"-Infinity"`
		}
		return `"Infinity"`
	})
	if json.Compact(&b, []byte(mended)) == nil {
		return b.Bytes()
	}
	return quote(text)
}
