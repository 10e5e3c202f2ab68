package script

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
)

func TestTokens(t *testing.T) {
	for sql, want := range map[string]string{
		"a$b é\u00a0_1":                     `w"a$b" w"é" w"_1"`,
		"\"a\"\"b\" `c``;`":                 "q\"a\\\"b\" q\"c`;\"",
		`'a''b\' 'c'`:                       `s"a'b\\" s"c"`,
		"'a' -- c\n 'b' /**/\n'c'":          `s"ab" s"c"`,
		`E'\'''\n\x41\101\u0041\q' date'x'`: `s"''\nAAu0041q" w"date" s"x"`,
		"$a$x$$;$A$a$ $$'$$":                `s"x$$;$A" s"'"`,
		"1_000 1.e3 .5 1e-2 1e t.a":         `n"1_000" n"1.e3" n".5" n"1e-2" n"1" w"e" w"t" y"." w"a"`,
		"$a $12 ?3 1=? $ a":                 `p"a" p"12" p"3" n"1" y"=" p"" y"$" w"a"`,
		"a/* /* ; */ ' */b--;\rc":           `w"a" w"b" w"c"`,
		"([{::->>>>+--\n<=;":                `y"(" y"[" y"{" y"::" y"->>" y">" y">" y"+" y"<=" y";"`,
		`select comment '\' from x by "a\"`: `w"select" w"comment" s"\\" w"from" w"x" w"by" q"a\\"`,
	} {
		tokens, err := NewText("", sql).Tokens()
		var got []string
		for _, token := range tokens {
			got = append(got, fmt.Sprintf("%c%q", " wqsnpy"[token.Kind], token.Value))
		}
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("%s\n got %s, %v\nwant %s", sql, got, err, want)
		}
	}
}

func TestTextRemembersItsPlace(t *testing.T) {
	file := NewText("q.sql", "one\n\tné two\r\nthree")
	text := file.Slice(14, 19).Join(file.Slice(5, 12).Edit(Edit{4, 7, "TWO!"}, Edit{0, 1, ""}).Wrap(" (", ")"), file.Slice(0, 3))
	if got := text.String(); got != "three (é TWO!)one" {
		t.Fatalf("the text is %q", got)
	}
	for at, want := range map[string]string{"ree": "3:3", "(": "2:3", "é": "2:3", "WO": "2:5", "ne": "1:2"} {
		if err := text.Errorf(strings.Index(text.String(), at), "x"); !strings.HasPrefix(err.Error(), "q.sql:"+want+": x\n") {
			t.Errorf("%s is not at %s: %v", at, want, err)
		}
	}
	if text.Line() != 3 || text.Slice(6, 8).Line() != 2 {
		t.Errorf("the lines are %d and %d", text.Line(), text.Slice(6, 8).Line())
	}
	if err := file.Errorf(9, "bad %d", 1); err.Error() != "q.sql:2:5: bad 1\n   né two\n      ^" || !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("got %q", err)
	}
	if err := file.Errorf(99, "%w", fs.ErrNotExist); !errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrInvalid) {
		t.Errorf("%v has the wrong kind", err)
	}
}
