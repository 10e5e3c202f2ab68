package runner

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestLogKeepsItsStartAndEnd(t *testing.T) {
	noise := make([]byte, 20*logHead)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // never fails
	lengths := rapid.OneOf(rapid.IntRange(0, 2), rapid.IntRange(0, 2*logHead), rapid.SampledFrom([]int{logHead, logTail}))

	rapid.Check(t, func(t *rapid.T) {
		var l log
		var got []byte
		written := 0
		for _, n := range rapid.SliceOfN(lengths, 0, 10).Draw(t, "writes") {
			if took, err := l.Write(noise[written : written+n]); took != n || err != nil {
				t.Fatalf("wrote %d of %d: %v", took, n, err)
			}
			written += n
			if held := len(l.untaken) + len(l.end); held > logHead+2*logTail {
				t.Fatalf("the log holds %d bytes", held)
			}
			if rapid.Bool().Draw(t, "take") {
				got = append(got, l.take()...)
			}
		}
		want := noise[:written]
		if missing := written - logHead - logTail; missing > 0 {
			want = slices.Concat(want[:logHead], fmt.Appendf(nil, "\n[%d bytes left out]\n", missing), want[written-logTail:])
		}
		if got = append(got, l.rest()...); !bytes.Equal(got, want) {
			t.Fatalf("of %d bytes the log has %d, which are not the %d expected", written, len(got), len(want))
		}
	})
}

func TestTailStartsAtALine(t *testing.T) {
	full := strings.Repeat("x", stderrTail-1) + "\n"
	for name, c := range map[string]struct{ text, want string }{
		"short":             {"one\ntwo\n", "one\ntwo\n"},
		"cut within a line": {full + full + "last\n", "last\n"},
		"cut at a line":     {"first\n" + full, full},
		"one long line":     {"yyy" + full, full},
	} {
		for _, step := range []int{1, 1000, len(c.text)} {
			var end tail
			for chunk := range slices.Chunk([]byte(c.text), step) {
				_, _ = end.Write(chunk) // never fails
			}
			if got := string(end.lines()); got != c.want {
				t.Errorf("%s, %d bytes at a time: got %d bytes, %.20q; want %d, %.20q", name, step, len(got), got, len(c.want), c.want)
			}
		}
	}
}
