package sqlvalue

import (
	"encoding/json"
	"slices"
	"testing"
	"time"
	"unicode/utf8"
)

func FuzzRow(f *testing.F) {
	for _, line := range []string{`{"r":["a",null]}` + "\n", `{"r":["a\"",1]}`, `{"r":[]}`, `{"r":["]}`} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		var quick, sure Row
		if err := sure.split(line); quick.splitPlain(line) && err == nil && utf8.ValidString(line) && !slices.Equal(quick.fields, sure.fields) {
			t.Fatalf("%q has the fields %#v, not %#v", line, sure.fields, quick.fields)
		}
	})
}

func FuzzValue(f *testing.F) {
	for _, text := range []string{`{"a":[nan,-Infinity,],}`, "0044-03-15 (BC) 12:00:00+01", "-3 days 04:05:06.7", `\x00a`, "-.50"} {
		f.Add(text, uint8(Nested), int64(1))
	}
	f.Fuzz(func(t *testing.T, text string, kind uint8, seconds int64) {
		v := Value{Kind: Kind(kind) % (Nested + 1), Text: text, nested: text}
		// DuckDB's booleans and exact numbers are passed on as they are.
		if asIs := v.Kind == Bool || v.Kind.Numeric() && v.Kind != Float; !asIs && !json.Valid(v.JSON()) {
			t.Fatalf("%+v is %q in JSON", v, v.JSON())
		}
		for _, into := range []any{new(any), new(time.Time), new(time.Duration), new(int8), new(float32), new([]byte), new(map[string]any)} {
			_ = v.Scan(into) // which may refuse, but not panic
		}
		want := time.Unix(seconds%200e9, 0).UTC()
		if got, err := parseTime(want.Format(time.DateTime)); want.Year() > 0 && (err != nil || !got.Equal(want)) {
			t.Fatalf("%v reads back as %v and error %v", want, got, err)
		}
	})
}
