package runner

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/wire"
)

func FuzzCounters(f *testing.F) {
	f.Add([]byte("x\nreporter:counter:g,n,5\nreporter:counter:n, -1\r\nreporter:cou"), uint8(2))
	f.Fuzz(func(t *testing.T, stderr []byte, piece uint8) {
		var want, got bytes.Buffer
		byLine, c := &counters{}, &counters{log: &got}
		for line := range bytes.Lines(stderr) {
			if !byLine.count(line) {
				want.Write(line)
			}
		}
		for p := range slices.Chunk(stderr, int(piece)+1) {
			if _, _ = c.Write(p); len(c.held) > maxCounterLine {
				t.Fatalf("it holds %d bytes", len(c.held))
			}
		}
		if c.flush(); got.String() != want.String() || !maps.Equal(c.counts, byLine.counts) || len(c.counts) > wire.MaxCounters {
			t.Fatalf("got %q and %v, want %q and %v", &got, c.counts, &want, byLine.counts)
		}
	})
}
