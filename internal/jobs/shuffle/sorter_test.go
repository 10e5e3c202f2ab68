package shuffle

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// model returns what a consumer of partition p should get from text.
func model(text string, partitions, p int) string {
	var lines []string
	for line := range strings.Lines(text) {
		line = strings.TrimSuffix(line, "\n")
		if key, _, _ := strings.Cut(line, "\t"); partitionOf([]byte(key), partitions) == p {
			lines = append(lines, line)
		}
	}
	slices.SortFunc(lines, func(a, b string) int {
		aKey, _, _ := strings.Cut(a, "\t")
		bKey, _, _ := strings.Cut(b, "\t")
		return cmp.Or(strings.Compare(aKey, bKey), strings.Compare(a, b))
	})
	return strings.Join(append(lines, ""), "\n")
}

// sortText returns the shuffle file for text, written in pieces of the given size.
func sortText(t rapid.TB, text string, partitions int, memory int64, piece int, scratch string) []byte {
	t.Helper()
	s := NewSorter(partitions, memory, scratch)
	for p := range slices.Chunk([]byte(text), piece) {
		if n, err := s.Write(p); n != len(p) || err != nil {
			t.Fatalf("Write = %d, %v; want %d", n, err, len(p))
		}
		clear(p) // the Sorter must not keep it
	}
	var file bytes.Buffer
	if n, err := s.WriteTo(&file); n != int64(file.Len()) || err != nil {
		t.Fatalf("WriteTo = %d, %v; want %d", n, err, file.Len())
	}
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	wantEmpty(t, scratch)
	return file.Bytes()
}

func section(t rapid.TB, file []byte, p int) []byte {
	t.Helper()
	offset, length, err := Section(bytes.NewReader(file), int64(len(file)), p, 1)
	if err != nil {
		t.Fatal(err)
	}
	return file[offset:][:length]
}

func wantEmpty(t rapid.TB, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
		t.Fatalf("left in scratch: %v, %v", left, err)
	}
}

// awkwardText draws lines that share long stretches and then differ in the
// bytes that prefixes recode.
func awkwardText(t *rapid.T) string {
	alphabet := []byte("\x00\x01\x08\t\t\x0b\rab\xff")
	stem := rapid.SampledFrom([]string{"", "", "abcde", "k\tvalue", "fourteen bytes", strings.Repeat("long", 40)})
	pool := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) string {
		return stem.Draw(t, "stem") + string(rapid.SliceOfN(rapid.SampledFrom(alphabet), 0, 10).Draw(t, "end"))
	}), 1, 80).Draw(t, "pool")
	return strings.Join(rapid.SliceOfN(rapid.SampledFrom(pool), rapid.IntRange(0, 200).Draw(t, "least"), 200).Draw(t, "lines"), "\n")
}

func TestShuffleAgreesWithModel(t *testing.T) {
	scratch := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		partitions := rapid.IntRange(1, 5).Draw(t, "partitions")
		var all string
		var files [][]byte
		for range rapid.IntRange(0, 3).Draw(t, "producers") {
			text := awkwardText(t)
			memory := rapid.SampledFrom([]int64{1 << 20, 2000, 500, 0}).Draw(t, "memory")
			files = append(files, sortText(t, text, partitions, memory, rapid.IntRange(1, 500).Draw(t, "piece"), scratch))
			if all += text; text != "" && !strings.HasSuffix(text, "\n") {
				all += "\n"
			}
		}
		for p := range partitions {
			var sources []source
			for _, file := range files {
				sources = append(sources, sourceOf(bytes.NewReader(section(t, file, p))))
			}
			var got strings.Builder
			if err := Merge(&got, sources, 0, scratch); err != nil {
				t.Fatal(err)
			}
			if want := model(all, partitions, p); got.String() != want {
				t.Fatalf("partition %d:\n got %q\nwant %q", p, got.String(), want)
			}
		}
	})
}

// Enough lines for several levels of radix sort, and for the buffer to grow.
func TestManyLines(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for range 30000 {
		text = append(text, "0123456789"[:r.IntN(3)*5]...)
		for range r.IntN(12) {
			text = append(text, "\x00\ta\xff"[r.IntN(4)])
		}
		text = append(text, '\n')
	}
	want := []string{model(string(text), 2, 0), model(string(text), 2, 1)}
	for _, memory := range []int64{4 << 10, 200 << 10, 1 << 40} {
		file := sortText(t, string(text), 2, memory, 4096, t.TempDir())
		for p := range want {
			if string(section(t, file, p)) != want[p] {
				t.Errorf("memory %d: partition %d differs from the model", memory, p)
			}
		}
	}
}

func TestOrder(t *testing.T) {
	got := section(t, sortText(t, "a\x00\na\t\x00\nb\n\na\t\t\na\t\nB\na", 1, 1<<20, 3, t.TempDir()), 0)
	if want := "\nB\na\na\t\na\t\x00\na\t\t\na\x00\nb\n"; string(got) != want {
		t.Errorf("got %q; want %q", got, want)
	}
}

func TestPartitionsNeverChange(t *testing.T) {
	for key, want := range map[string]int{"": 4342, "a": 8315, "fallow": 8531, "\x00\xff": 2616} {
		if got := partitionOf([]byte(key), 10000); got != want {
			t.Errorf("%q is in partition %d; want %d", key, got, want)
		}
	}
}

func TestMemoryFollowsTheLines(t *testing.T) {
	const limit = 256 << 10
	s := NewSorter(3, limit, t.TempDir())
	held := func() int {
		return cap(s.buffer.text) + cap(s.buffer.records)*recordSize + len(s.buffer.recent)*slotSize
	}
	for range 10000 {
		fmt.Fprintln(s, "again")
	}
	if held() > firstBuffer {
		t.Errorf("one repeated line takes %d bytes", held())
	}
	// When lines change their length, the buffer must be shared out anew, or
	// runs would stay small.
	for _, width := range []int{6, 2000, 6} {
		before := len(s.runs)
		for i := range 4 * limit / (width + recordSize) {
			if _, err := fmt.Fprintf(s, "%*d\n", width, i); err != nil || held() > limit {
				t.Fatalf("holds %d bytes of %d; %v", held(), limit, err)
			}
		}
		if runs := len(s.runs) - before; runs < 4 || runs > 8 {
			t.Errorf("four buffers of %d-byte lines made %d runs", width, runs)
		}
	}
}

func TestLongestLine(t *testing.T) {
	long := strings.Repeat("m", MaxLine)
	file := sortText(t, "z\n"+long+"\na", 1, 1<<20, 32<<20, t.TempDir())
	if string(section(t, file, 0)) != "a\n"+long+"\nz\n" {
		t.Error("the longest line did not survive a spill")
	}
	for _, end := range []string{"m", "m\n"} {
		s := NewSorter(1, 1<<20, t.TempDir())
		if _, err := io.WriteString(s, long); err != nil {
			t.Fatal(err)
		}
		if _, err := io.WriteString(s, end); !errors.Is(err, errLongLine) {
			t.Errorf("Write: %v", err)
		}
		if _, err := s.WriteTo(io.Discard); !errors.Is(err, errLongLine) {
			t.Errorf("WriteTo: %v", err)
		}
	}
}

func TestFailedSpillFailsTheSorter(t *testing.T) {
	s := NewSorter(1, 0, filepath.Join(t.TempDir(), "missing"))
	if _, err := io.WriteString(s, "a\nb\n"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Write: %v", err)
	}
	if _, err := s.WriteTo(io.Discard); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("WriteTo: %v", err)
	}
}

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }

func TestWriteToCanBeRetried(t *testing.T) {
	for _, memory := range []int64{0, 1 << 20} {
		s := NewSorter(1, memory, t.TempDir())
		fmt.Fprint(s, "same start b\nsame start a\nc")
		if _, err := s.WriteTo(brokenWriter{}); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("first WriteTo: %v", err)
		}
		var file bytes.Buffer
		if _, err := s.WriteTo(&file); err != nil || string(section(t, file.Bytes(), 0)) != "c\nsame start a\nsame start b\n" {
			t.Errorf("second WriteTo: %q, %v", file.Bytes(), err)
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
		if _, err := s.WriteTo(io.Discard); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("WriteTo after Close: %v", err)
		}
	}
}

func TestPartitionCountIsChecked(t *testing.T) {
	for _, n := range []int{0, maxPartitions + 1} {
		if _, err := io.WriteString(NewSorter(n, 0, ""), "a\n"); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%d partitions: %v", n, err)
		}
	}
}
