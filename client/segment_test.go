package client

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/wire"
)

func TestSegmentIsCodedAsIfAtOnce(t *testing.T) {
	noise := make([]byte, 3*codingBatch)
	for i := range noise {
		noise[i] = byte(i * i >> 7)
	}
	rapid.Check(t, func(t *rapid.T) {
		s := erasure.Scheme{Data: rapid.IntRange(1, 7).Draw(t, "k"), Parity: rapid.IntRange(0, 3).Draw(t, "m"), Cell: rapid.Int64Range(1<<10, 64<<10).Draw(t, "cell")}
		g := newSegment(s)
		for _, empty := range []func(){g.reset, g.reset, g.free} { // then in used memory, and in recycled
			data := noise[len(noise)-rapid.IntRange(1, len(noise)).Draw(t, "size"):]
			empty()
			for rest, step := data, rapid.IntRange(1000, len(noise)).Draw(t, "step"); len(rest) > 0; {
				n, err := g.add(rest[:min(step, len(rest))])
				if rest = rest[n:]; err != nil {
					t.Fatal(err)
				}
			}
			if err := g.code(); err != nil {
				t.Fatal(err)
			}
			size := int64(len(data))
			start := rapid.Int64Range(0, (size-1)/s.Stripe()).Draw(t, "stripe") * s.Stripe()
			want, err := s.Encode(data[start:], nil)
			if err != nil || !slices.EqualFunc(g.shardsOf(start, size), want, bytes.Equal) || !bytes.Equal(g.bytes(start, size), data[start:]) {
				t.Fatalf("the shards or bytes from %d differ, or there is the error %v", start, err)
			}
		}
	})
}

func TestFreedSegmentsShareTheirBuffers(t *testing.T) {
	data := make([]byte, 4<<20)
	for _, s := range []erasure.Scheme{{}, {Data: 6, Parity: 3, Cell: erasure.DefaultCell}} {
		// The race detector has a pool drop a quarter of what it gets, and a collection may empty it.
		const rounds = 16
		seen, reused := map[*byte]bool{}, 0
		for range rounds {
			g := newSegment(s)
			for rest := data; len(rest) > 0; {
				n, err := g.add(rest)
				if rest = rest[n:]; err != nil {
					t.Fatal(err)
				}
			}
			for _, buf := range append([][]byte{g.plain}, g.shards...) {
				if seen[&buf[:1][0]] {
					reused++
				}
				seen[&buf[:1][0]] = true
			}
			if g.free(); cap(g.plain) > 0 || slices.ContainsFunc(g.shards, func(b []byte) bool { return cap(b) > 0 }) {
				t.Fatalf("a segment coded %v keeps a buffer", s)
			}
		}
		if reused == 0 || s.Coded() && reused <= rounds {
			t.Errorf("segments coded %v have used %d buffers, and only %d again", s, len(seen), reused)
		}
	}
}

func TestSegmentIsBoundedForAnyCoding(t *testing.T) {
	for _, s := range []erasure.Scheme{{Data: 6, Parity: 3}, {Data: 8}, {Data: 1, Parity: 20}, {Data: 200, Parity: 56}} {
		s.Cell = erasure.DefaultCell
		if g := newSegment(s); g.limit > wire.MaxSegment || g.limit/s.Data*s.Shards() > 48<<20 || g.limit%int(s.Stripe()) != 0 {
			t.Errorf("a segment coded %v has %d bytes", s, g.limit)
		}
	}
}
