package textfile

import (
	"io"
	"strings"
	"testing"
)

func TestNewReader(t *testing.T) {
	for in, want := range map[string]string{
		"":                      "",
		"a":                     "a",
		"aé\xff":                "aé\xff",
		"\xef\xbb\xbfaé":        "aé",
		"\xff\xfea\x00\xe9\x00": "aé",
		"\xfe\xff\x00a\x00\xe9": "aé",
		"a\x00\xe9\x00":         "aé",
		"\x00a\x00\xe9":         "aé",
	} {
		got, err := io.ReadAll(NewReader(strings.NewReader(in)))
		if err != nil || string(got) != want {
			t.Errorf("%q read as %q, %v; want %q", in, got, err, want)
		}
	}
}
