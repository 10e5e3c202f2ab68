package input

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"pgregory.net/rapid"
)

func fileOf(name string, data []byte) File {
	return File{bytes.NewReader(data), name, int64(len(data))}
}

func compress(name string, data []byte) []byte {
	var out bytes.Buffer
	// In two members, as cat joins them.
	for _, half := range [][]byte{data[:len(data)/2], data[len(data)/2:]} {
		var w io.WriteCloser = gzip.NewWriter(&out)
		if name == "f.zst" {
			w, _ = zstd.NewWriter(&out, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
		}
		_, _ = w.Write(half)
		_ = w.Close()
	}
	return out.Bytes()
}

// drawText has lines of any bytes, with lengths around each size of read.
func drawText(t *rapid.T) (text []byte) {
	if rapid.Bool().Draw(t, "marked") {
		text = slices.Clone(byteOrderMark)
	}
	short := rapid.SliceOfN(rapid.SampledFrom([]byte("a\r\r\n\n\x00\xef")), 0, 12)
	for range rapid.IntRange(0, 4).Draw(t, "runs") {
		text = append(text, short.Draw(t, "bytes")...)
		long := rapid.SampledFrom([]int{0, 0, 0, 0, Overhang, 3 * Overhang, readSize}).Draw(t, "long")
		text = append(text, bytes.Repeat([]byte("x"), max(long-rapid.IntRange(0, 3).Draw(t, "less"), 0))...)
	}
	return text
}

func TestAnyCutYieldsEachRecordOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := Reader{Format: rapid.SampledFrom([]Format{{}, {Kind: Text}, {Records, 1}, {Records, 7}}).Draw(t, "format")}
		text := drawText(t)
		text = text[:len(text)-len(text)%int(max(r.Format.Record, 1))]
		want := slices.Clone(text)
		if r.Format.Kind != Records && len(text) > 0 && text[len(text)-1] != '\n' {
			want = append(want, '\n')
		}
		if r.Format.Kind == Text {
			want = bytes.ReplaceAll(bytes.TrimPrefix(want, byteOrderMark), []byte("\r\n"), []byte("\n"))
		}
		name := rapid.SampledFrom([]string{"f", "f", "f", "f.GZ", "f.zst"}).Draw(t, "name")
		if Compressed(name) {
			text = compress(name, text)
		}
		f := fileOf(name, text)
		cuts := append(rapid.SliceOfN(rapid.Int64Range(0, f.Size), 0, 8).Draw(t, "cuts"), 0, f.Size)
		slices.Sort(cuts)

		var got bytes.Buffer
		for i, end := range cuts[1:] {
			if from := max(cuts[i]-1, 0); rapid.Bool().Draw(t, "preloaded") {
				r.Preload(text[from:rapid.Int64Range(from, f.Size).Draw(t, "up to")], from)
			}
			if err := r.Copy(&got, f, cuts[i], end); err != nil {
				t.Fatal(err)
			}
			if n := int64(got.Len()); r.Format.Kind == Records && n%r.Format.Record != 0 || r.Format.Kind != Records && n > 0 && got.Bytes()[n-1] != '\n' {
				t.Fatalf("the range from %d to %d ends within a record", cuts[i], end)
			}
		}
		if !bytes.Equal(got.Bytes(), want) {
			t.Fatalf("got %d bytes, %.80q; want %d, %.80q", got.Len(), got.Bytes(), len(want), want)
		}
	})
}

func TestLineBelongsToTheRangeWhereItStarts(t *testing.T) {
	for _, c := range []struct {
		start, end int64
		want       string
	}{{0, 1, "one\n"}, {0, 4, "one\n"}, {0, 5, "one\ntwo\n"}, {1, 4, ""}, {3, 5, "two\n"}, {4, 8, "two\n"}, {5, 9, "six\n"}, {9, 11, ""}} {
		var got strings.Builder
		if err := new(Reader).Copy(&got, fileOf("f", []byte("one\ntwo\nsix")), c.start, c.end); err != nil || got.String() != c.want {
			t.Errorf("from %d to %d: %q, %v; want %q", c.start, c.end, got.String(), err, c.want)
		}
	}
}

func TestInputThatBreaksOffIsAnError(t *testing.T) {
	text := []byte("one\ntwo\nsix\n")
	for readable := range len(text) {
		f := File{bytes.NewReader(text[:readable]), "f", int64(len(text))}
		if err := new(Reader).Copy(io.Discard, f, 2, 10); !errors.Is(err, io.EOF) {
			t.Errorf("with %d bytes readable: %v", readable, err)
		}
	}
}

func TestBadCompressedFileIsNamed(t *testing.T) {
	text := bytes.Repeat([]byte("some words\n"), 1000)
	for _, name := range []string{"f.gz", "f.zst"} {
		whole := compress(name, text)
		for what, data := range map[string][]byte{"plain": text, "cut short": whole[:len(whole)-3]} {
			if err := new(Reader).Copy(io.Discard, fileOf(name, data), 0, 1); err == nil || !strings.HasPrefix(err.Error(), name+" is damaged") {
				t.Errorf("%s, %s: %v", name, what, err)
			}
		}
		r := Reader{Format: Format{Records, 7}}
		if err := r.Copy(io.Discard, fileOf(name, whole), 0, 1); err == nil || !strings.Contains(err.Error(), "3 more than whole records of 7") {
			t.Errorf("%s as records: %v", name, err)
		}
	}
}
