package shuffle

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/fault"
)

func sourceOf(r io.Reader) source {
	return func() (io.ReadCloser, error) { return io.NopCloser(r), nil }
}

// A census makes sources, and counts those that are open.
type census struct {
	open    atomic.Int32
	tooMany atomic.Bool
}

type countedReader struct {
	io.Reader
	*census
}

func (r countedReader) Close() error {
	r.open.Add(-1)
	return nil
}

// sources returns n sections, and all their text.
func (c *census) sources(n int) (sources []source, all string) {
	for i := range n {
		text := fmt.Sprintf("%d\nshared\nshared\nshared\t%d\n", i, i)
		all += text
		sources = append(sources, func() (io.ReadCloser, error) {
			if c.open.Add(1) > fanIn {
				c.tooMany.Store(true)
			}
			return countedReader{iotest.OneByteReader(strings.NewReader(text)), c}, nil
		})
	}
	return sources, all
}

func TestMergeInPasses(t *testing.T) {
	for _, n := range []int{0, 1, fanIn, fanIn + 1, fanIn*fanIn + 1} {
		var c census
		sources, all := c.sources(n)
		scratch := t.TempDir()
		var got strings.Builder
		if err := Merge(&got, sources, 0, scratch); err != nil || got.String() != model(all, 1, 0) {
			t.Errorf("%d sources: wrong lines, or %v", n, err)
		}
		if c.tooMany.Load() || c.open.Load() != 0 {
			t.Errorf("%d sources: %d left open; too many at once: %v", n, c.open.Load(), c.tooMany.Load())
		}
		wantEmpty(t, scratch)
	}
}

func TestMergeOpensConcurrently(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sources := make([]source, fanIn)
		for i := range sources {
			sources[i] = func() (io.ReadCloser, error) {
				<-time.After(time.Second)
				return io.NopCloser(strings.NewReader("")), nil
			}
		}
		start := time.Now()
		if err := Merge(io.Discard, sources, 0, t.TempDir()); err != nil || time.Since(start) != time.Second {
			t.Errorf("took %v of fake time: %v", time.Since(start), err)
		}
	})
}

func TestMergeReturnsErrors(t *testing.T) {
	failing := func(text string, err error) source {
		return func() (io.ReadCloser, error) {
			return io.NopCloser(io.MultiReader(strings.NewReader(text), iotest.ErrReader(err))), nil
		}
	}
	wrappedEOF := fmt.Errorf("connection closed: %w", io.EOF)
	for name, bad := range map[string]struct {
		source source
		want   error
	}{
		"open":            {func() (io.ReadCloser, error) { return nil, fault.ErrLost }, fault.ErrLost},
		"first read":      {failing("", fault.ErrLost), fault.ErrLost},
		"between lines":   {failing("a\n", io.ErrUnexpectedEOF), io.ErrUnexpectedEOF},
		"within a line":   {failing("a\nb", fault.ErrLost), fault.ErrLost},
		"wrapped EOF":     {failing("a\n", wrappedEOF), wrappedEOF},
		"EOF within line": {failing("a\nb", io.EOF), fault.ErrCorrupt},
	} {
		for _, at := range []int{0, 99} { // in an early pass, and in the last
			var c census
			sources, _ := c.sources(100)
			sources[at] = bad.source
			scratch := t.TempDir()
			if err := Merge(io.Discard, sources, 0, scratch); !errors.Is(err, bad.want) || c.open.Load() != 0 {
				t.Errorf("%s at %d: %v, with %d left open", name, at, err, c.open.Load())
			}
			wantEmpty(t, scratch)
		}
	}
	if err := Merge(brokenWriter{}, []source{sourceOf(strings.NewReader("a\n"))}, 0, ""); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("broken writer: %v", err)
	}
}
