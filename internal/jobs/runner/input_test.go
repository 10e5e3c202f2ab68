package runner

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// drawText has lines of any bytes, with lengths around each size of read.
func drawText(t *rapid.T) (text []byte) {
	short := rapid.SliceOfN(rapid.SampledFrom([]byte("ab\r\n\n\x00\xff")), 0, 12)
	for range rapid.IntRange(0, 4).Draw(t, "runs") {
		text = append(text, short.Draw(t, "bytes")...)
		long := rapid.SampledFrom([]int{0, 0, 0, probeSize, 3 * probeSize, readSize}).Draw(t, "long")
		text = append(text, bytes.Repeat([]byte("x"), max(long-rapid.IntRange(0, 3).Draw(t, "less"), 0))...)
	}
	return text
}

func TestAnyCutYieldsEachLineOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := drawText(t)
		size := int64(len(text))
		cuts := append(rapid.SliceOfN(rapid.Int64Range(0, size), 0, 8).Draw(t, "cuts"), 0, size)
		slices.Sort(cuts)

		var lines lineReader
		var got bytes.Buffer
		for i, end := range cuts[1:] {
			if err := lines.copy(&got, io.NewSectionReader(bytes.NewReader(text), 0, size), cuts[i], end); err != nil {
				t.Fatal(err)
			}
			if got.Len() > 0 && got.Bytes()[got.Len()-1] != '\n' {
				t.Fatalf("the range from %d to %d ends within a line", cuts[i], end)
			}
		}
		if size > 0 && text[size-1] != '\n' {
			text = append(text, '\n')
		}
		if !bytes.Equal(got.Bytes(), text) {
			t.Fatalf("got %d bytes, %.80q; want %d, %.80q", got.Len(), got.Bytes(), len(text), text)
		}
	})
}

func TestLineBelongsToTheRangeWhereItStarts(t *testing.T) {
	const text = "one\ntwo\nsix"
	for _, c := range []struct {
		start, end int64
		want       string
	}{{0, 1, "one\n"}, {0, 4, "one\n"}, {0, 5, "one\ntwo\n"}, {1, 4, ""}, {3, 5, "two\n"}, {4, 8, "two\n"}, {5, 9, "six\n"}, {9, 11, ""}} {
		var got strings.Builder
		err := new(lineReader).copy(&got, io.NewSectionReader(strings.NewReader(text), 0, int64(len(text))), c.start, c.end)
		if err != nil || got.String() != c.want {
			t.Errorf("from %d to %d: %q, %v; want %q", c.start, c.end, got.String(), err, c.want)
		}
	}
}

func TestInputThatBreaksOffIsAnError(t *testing.T) {
	const text = "one\ntwo\nsix\n"
	for readable := range len(text) {
		f := io.NewSectionReader(strings.NewReader(text[:readable]), 0, int64(len(text)))
		if err := new(lineReader).copy(io.Discard, f, 2, 10); !errors.Is(err, io.EOF) {
			t.Errorf("with %d bytes readable: %v", readable, err)
		}
	}
}
