package shuffle

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func ranged(t rapid.TB, dir, text string, memory int64) ([]byte, Sample) {
	s := NewSorter(1, memory, dir)
	var file bytes.Buffer
	_, _ = s.Write([]byte(text)) // WriteRanged has the error
	keys, err := s.WriteRanged(&file, 200)
	if err != nil || s.Close() != nil {
		t.Fatal(err)
	}
	return file.Bytes(), Sample{keys, int64(len(text))}
}

func sections(t rapid.TB, file []byte, bounds [][]byte) (parts []string) {
	ends := slices.Concat([][]byte{nil}, bounds, [][]byte{nil})
	for i := range len(bounds) + 1 {
		offset, length, err := Range{ends[i], ends[i+1], i == len(bounds)}.Section(bytes.NewReader(file), int64(len(file)))
		if err != nil {
			t.Fatal(err)
		}
		parts = append(parts, string(file[offset:offset+length]))
	}
	return parts
}

func TestRangesCutASortedFileAtTheirBounds(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		stem := strings.Repeat("k", rapid.SampledFrom([]int{0, maxMarkKey - 2, maxMarkKey + 9}).Draw(t, "stem"))
		lines, kinds := make([]string, rapid.SampledFrom([]int{0, 1, 30, 3 * maxMarks}).Draw(t, "lines")), rapid.IntRange(1, 5000).Draw(t, "keys")
		for i := range lines {
			lines[i] = fmt.Sprintf("%s%d%s\n", stem, i*7919%kinds, []string{"", "\tv", "\x01"}[i%3])
		}
		file, sample := ranged(t, dir, strings.Join(lines, ""), rapid.Int64Range(20<<10, 1<<20).Draw(t, "memory"))
		bounds := Bounds([]Sample{sample}, rapid.IntRange(1, 6).Draw(t, "ranges"))
		want := make([]string, len(bounds)+1)
		slices.SortFunc(lines, func(a, b string) int { return compare([]byte(a), []byte(b)) })
		for len(lines) > 0 {
			rangeOf := func(line string) int {
				key, _ := cut([]byte(line))
				return len(slices.DeleteFunc(slices.Clone(bounds), func(b []byte) bool { return bytes.Compare(b, key) > 0 }))
			}
			n, i := 1, rangeOf(lines[0])
			for n < len(lines) && rangeOf(lines[n]) == i {
				n++
			}
			want[i], lines = strings.Join(lines[:n], ""), lines[n:]
		}
		if got := sections(t, file, bounds); !slices.Equal(got, want) {
			t.Fatalf("cut at %q: got %.60q, want %.60q", bounds, got, want)
		}
	})
}

func TestBoundsWeighProducersByTheirSize(t *testing.T) {
	var small, large strings.Builder
	for i := range 10_000 {
		fmt.Fprintf(&small, "a%05d\n", i)
		fmt.Fprintf(&large, "b%05d\nc%05d\nd%05d\n", i, i, i)
	}
	_, a := ranged(t, t.TempDir(), small.String(), 1<<20)
	file, b := ranged(t, t.TempDir(), large.String(), 1<<20)
	for i, part := range sections(t, file, Bounds([]Sample{a, b}, 4)) {
		if want := min(i, 1) * small.Len(); max(len(part)-want, want-len(part)) > small.Len()/20 {
			t.Errorf("range %d has %d bytes of the larger producer, want about %d", i, len(part), want)
		}
	}
}
