package text

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/jobs/input"
)

var plainCSV = Syntax{Delimiter: []byte(","), Quote: '"', Escape: '"'}

type counter struct {
	io.ReaderAt
	bytes int
}

func (c *counter) ReadAt(p []byte, offset int64) (int, error) {
	c.bytes += len(p)
	return c.ReaderAt.ReadAt(p, offset)
}

func scan(content string, x Syntax, maxRecord int64) (*Scanner, *counter) {
	c := &counter{ReaderAt: strings.NewReader(content)}
	s, err := File{File: input.File{ReaderAt: c, Path: "t.csv", Size: int64(len(content))}, MaxRecord: maxRecord}.Open(context.Background())
	if err != nil {
		panic(err)
	}
	s.Syntax = x
	return s, c
}

// The files are built from records, so that where each starts is known without parsing.
// Runs of them are longer than the first looks back.
func TestAdvanceFindsTheNextRecord(t *testing.T) {
	rows := strings.Repeat("1,x\n", 3000)
	kinds := []string{
		"1,x\n", "\n", "\"a\",\"b\"\r\n", "5\",x\n", "\"\n\"\n", "1,\"\n2,\"\"\n\"\n", "\",\n\",\",\n\"\n", "1, \"\n\"\n", "#,\"\n", "1,\"#\n\"\n",
		"1,\"" + rows + "\"\n", strings.Repeat("x", 9000) + "\n",
	}
	x := plainCSV
	x.Comment = '#'
	rapid.Check(t, func(t *rapid.T) {
		var b strings.Builder
		b.WriteString("a,b\n")
		starts := []int64{4}
		for _, kind := range rapid.SliceOfN(rapid.SampledFrom(kinds), 1, 8).Draw(t, "kinds") {
			for size := b.Len() + rapid.SampledFrom([]int{1, 100, 5000, 40_000}).Draw(t, "run"); b.Len() < size; {
				b.WriteString(kind)
				starts = append(starts, int64(b.Len()))
			}
		}
		maxRecord := rapid.SampledFrom([]int64{int64(len(rows)) + 4, 1 << 20}).Draw(t, "limit")
		for range 20 {
			offset := int64(rapid.Uint32().Draw(t, "offset")*2654435761) % int64(b.Len())
			s, _ := scan(b.String(), x, maxRecord)
			i, _ := slices.BinarySearch(starts, offset)
			if err := s.Advance(offset, 4); err != nil || s.Offset() != starts[i] {
				t.Fatalf("from %d it went to %d (%v), want %d", offset, s.Offset(), err, starts[i])
			}
		}
	})
}

func TestAdvanceLooksBackNoFurtherThanItMust(t *testing.T) {
	const offset, maxRecord = 3_000_001, 30_000
	for name, c := range map[string]struct {
		row    string
		syntax Syntax
		most   int
	}{
		"no quoting":    {"1,abcde\n", Syntax{Delimiter: []byte(",")}, 2 * input.Overhang},
		"quotes":        {"1,\"a\nb\"\n", plainCSV, 3 * input.Overhang},
		"unused quotes": {"1,abcde\n", plainCSV, 2 * maxRecord},
	} {
		s, read := scan(strings.Repeat(c.row, 500_000), c.syntax, maxRecord)
		read.bytes = 0
		if err := s.Advance(offset, 0); err != nil || s.Offset() != offset+7 || read.bytes > c.most {
			t.Errorf("%s: at %d after %d bytes: %v", name, s.Offset(), read.bytes, err)
		}
	}
}

func TestALongRecordIsBlamedOnItsFirstLine(t *testing.T) {
	s, _ := scan("a,b\n1,\"\n\"\n2,\""+strings.Repeat("x\n", 10_000), plainCSV, 5000)
	var err error
	for err == nil {
		_, err = s.Next()
	}
	if at, ok := errors.AsType[*LineError](err); !ok || at.Line != 4 || !errors.Is(err, ErrTooLong) {
		t.Errorf("got %v", err)
	}
}
