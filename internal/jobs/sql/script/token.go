package script

import (
	"regexp"
	"strings"
	"unicode/utf8"
)

// A TokenKind says what a Token is.
type TokenKind int

// The kinds of token.
const (
	Word      TokenKind = iota + 1 // a keyword or a bare name
	Quoted                         // a name in "" or ``
	String                         // with any parts that continue it on later lines
	Number                         // without a sign
	Parameter                      // $name, $1, ?1 or ?, whose Value is empty
	Symbol                         // one character, or one of operators
)

// A Token is the bytes of a Text from Start up to End.
type Token struct {
	Kind       TokenKind
	Start, End int
	Value      string // unquoted
	hive       bool   // a string in its place follows Hive's rules
}

// Is reports whether t is one of some symbols or keywords, which are in upper case.
func (t Token) Is(words ...string) bool {
	for _, word := range words {
		if (t.Kind == Word || t.Kind == Symbol) && len(t.Value) == len(word) && strings.EqualFold(t.Value, word) {
			return true
		}
	}
	return false
}

func (t Token) isName() bool { return t.Kind == Word || t.Kind == Quoted }

// nesting is what t adds to the number of open brackets.
func (t Token) nesting() int {
	switch {
	case t.Is("(", "[", "{"):
		return 1
	case t.Is(")", "]", "}"):
		return -1
	}
	return 0
}

// operators lacks >>, which closes two of Hive's types.
var operators = []string{"->>", "->", "::", ":=", "=>", "<=", ">=", "<>", "!=", "==", "||"}

var number = regexp.MustCompile(`^(\d+(_\d+)*(\.(\d+(_\d+)*)?)?|\.\d+(_\d+)*)([eE][-+]?\d+)?`)

// Tokens cuts t up by DuckDB's rules, and leaves out spaces and comments. Only in the
// clauses of CREATE that are Hive's alone do strings follow Hive's rules.
func (t Text) Tokens() ([]Token, error) {
	l := lexer{Text: t}
	for {
		if err := l.skip(); err != nil {
			return nil, err
		}
		if l.at == len(l.sql) {
			return l.tokens, nil
		}
		start := l.at
		kind, value, err := l.next()
		if err != nil {
			return nil, err
		}
		l.add(Token{kind, start, l.at, value, l.wantsHiveString()})
	}
}

type lexer struct {
	Text
	at     int
	tokens []Token

	creating   bool // after CREATE, and before its query
	properties bool // in one of Hive's lists of them
	depth      int
}

func (l *lexer) back(n int) Token {
	if n > len(l.tokens) {
		return Token{}
	}
	return l.tokens[len(l.tokens)-n]
}

func (l *lexer) add(t Token) {
	l.depth += t.nesting()
	switch {
	case t.Is("CREATE") && (l.back(1).Kind == 0 || l.back(1).Is(";", "EXPLAIN")):
		l.creating, l.depth = true, 0
	case t.Is(";"), t.Is("AS") && l.depth == 0 && !l.back(1).Is("STORED", "DEFINED"):
		l.creating = false
	case t.Is("(", ")"):
		l.properties = l.back(1).Is("TBLPROPERTIES", "SERDEPROPERTIES")
	}
	l.tokens = append(l.tokens, t)
}

func (l *lexer) wantsHiveString() bool {
	return l.creating && (l.properties || l.back(1).Is("COMMENT", "SERDE", "LOCATION", "INPUTFORMAT", "OUTPUTFORMAT") ||
		l.back(2).Is("TERMINATED", "ESCAPED", "DEFINED"))
}

func isSpace(r rune) bool {
	return r == ' ' || '\t' <= r && r <= '\r' || isWideSpace(r)
}

// isWideSpace reports whether r is beyond ASCII, and a space to DuckDB.
func isWideSpace(r rune) bool {
	return r == 0xa0 || 0x2000 <= r && r <= 0x200f || r == 0x202f || r == 0x205f || r == 0x2060 || r == 0x3000 || r == 0xfeff
}

func isDigit(r rune) bool { return '0' <= r && r <= '9' }

func isLetter(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || r == '_' || r >= utf8.RuneSelf && !isWideSpace(r)
}

func isAlphanumeric(r rune) bool { return isLetter(r) || isDigit(r) }

// leading returns the start of s whose characters are all ok.
func leading(s string, ok func(rune) bool) string { return s[:len(s)-len(strings.TrimLeftFunc(s, ok))] }

// blank returns the spaces and -- comments that s starts with.
func blank(s string) string {
	rest := strings.TrimLeftFunc(s, isSpace)
	for strings.HasPrefix(rest, "--") {
		rest = strings.TrimLeftFunc(rest, func(r rune) bool { return r != '\n' && r != '\r' })
		rest = strings.TrimLeftFunc(rest, isSpace)
	}
	return s[:len(s)-len(rest)]
}

func (l *lexer) has(prefix string) bool { return strings.HasPrefix(l.sql[l.at:], prefix) }

func (l *lexer) skip() error {
	for l.at += len(blank(l.sql[l.at:])); l.has("/*"); l.at += len(blank(l.sql[l.at:])) {
		start := l.at
		for depth := 0; l.at == start || depth > 0; {
			switch {
			case l.at == len(l.sql):
				return l.Errorf(start, "this comment has no closing */")
			case l.has("/*"):
				depth, l.at = depth+1, l.at+2
			case l.has("*/"):
				depth, l.at = depth-1, l.at+2
			default:
				l.at++
			}
		}
	}
	return nil
}

func (l *lexer) take(kind TokenKind, prefix int, value string) (TokenKind, string, error) {
	l.at += prefix + len(value)
	return kind, value, nil
}

func (l *lexer) next() (kind TokenKind, value string, err error) {
	rest := l.sql[l.at:]
	switch c := rune(rest[0]); {
	case (c == '\'' || c == '"') && l.wantsHiveString():
		value, err = l.hiveString()
		return String, value, err
	case c == '\'', l.has("E'"), l.has("e'"):
		value, err = l.string()
		return String, value, err
	case c == '"', c == '`':
		value, err = l.quoted(false)
		return Quoted, undouble(value, rest[:1]), err
	case c == '$':
		return l.dollar()
	case c == '?':
		return l.take(Parameter, 1, leading(rest[1:], isDigit))
	case isDigit(c), c == '.' && leading(rest[1:], isDigit) != "":
		return l.take(Number, 0, number.FindString(rest))
	}
	if word := leading(rest, func(r rune) bool { return isAlphanumeric(r) || r == '$' }); word != "" {
		return l.take(Word, 0, word)
	}
	for _, operator := range operators {
		if l.has(operator) {
			return l.take(Symbol, 0, operator)
		}
	}
	return l.take(Symbol, 0, rest[:1])
}

func (l *lexer) dollar() (TokenKind, string, error) {
	rest := l.sql[l.at+1:]
	if digits := leading(rest, isDigit); digits != "" {
		return l.take(Parameter, 1, digits)
	}
	name := leading(rest, isAlphanumeric)
	body, isString := strings.CutPrefix(rest, name+"$")
	switch {
	case isString:
		tag := "$" + name + "$"
		value, _, closed := strings.Cut(body, tag)
		if !closed {
			return 0, "", l.Errorf(l.at, "this string has no closing %s", tag)
		}
		return l.take(String, 2*len(tag), value)
	case name == "":
		return l.take(Symbol, 0, "$")
	}
	return l.take(Parameter, 1, name)
}
