package shuffle

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"testing"
)

const benchMemory = 64 << 20

// words returns 20 million lines from a Zipf-distributed vocabulary of a million.
func words() []byte {
	r := rand.New(rand.NewPCG(1, 2))
	vocabulary := make([][]byte, 1e6)
	for i := range vocabulary {
		for range 2 + r.IntN(10) {
			vocabulary[i] = append(vocabulary[i], byte('a'+r.IntN(26)))
		}
	}
	zipf := rand.NewZipf(r, 1.1, 1, uint64(len(vocabulary)-1))
	var text []byte
	for range int(20e6) {
		text = append(append(text, vocabulary[zipf.Uint64()]...), '\n')
	}
	return text
}

// distinct returns 5 million different lines whose keys start alike.
func distinct() []byte {
	r := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for i := range int(5e6) {
		text = fmt.Appendf(text, "/users/%016x\t%d\n", r.Uint64(), i)
	}
	return text
}

// BenchmarkSort times the Sorter, the merge of its output from 16 producers,
// and, with the same memory and one thread, GNU sort.
func BenchmarkSort(b *testing.B) {
	for name, generate := range map[string]func() []byte{"words": words, "distinct": distinct} {
		b.Run(name, func(b *testing.B) {
			text := generate()
			b.Run("sorter", func(b *testing.B) { benchSorter(b, text) })
			b.Run("merge", func(b *testing.B) { benchMerge(b, text) })
			b.Run("gnu", func(b *testing.B) { benchGNU(b, text) })
		})
	}
}

func benchSorter(b *testing.B, text []byte) {
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		s := NewSorter(4, benchMemory, b.TempDir())
		for p := range slices.Chunk(text, 32<<10) {
			if _, err := s.Write(p); err != nil {
				b.Fatal(err)
			}
		}
		if _, err := s.WriteTo(io.Discard); err != nil {
			b.Fatal(err)
		}
		if err := s.Close(); err != nil {
			b.Fatal(err)
		}
	}
}

func benchMerge(b *testing.B, text []byte) {
	var sections [][]byte
	for part := range slices.Chunk(text, len(text)/16+1) {
		sections = append(sections, section(b, sortText(b, string(part), 1, benchMemory, 32<<10, b.TempDir()), 0))
	}
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		var sources []source
		for _, s := range sections {
			sources = append(sources, sourceOf(bytes.NewReader(s)))
		}
		if err := Merge(io.Discard, sources, 0, b.TempDir()); err != nil {
			b.Fatal(err)
		}
	}
}

func benchGNU(b *testing.B, text []byte) {
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		cmd := exec.Command("sort", "--parallel=1", fmt.Sprintf("-S%db", benchMemory), "-T", b.TempDir())
		cmd.Env, cmd.Stdin = append(os.Environ(), "LC_ALL=C"), bytes.NewReader(text)
		if err := cmd.Run(); err != nil {
			b.Skipf("no GNU sort: %v", err)
		}
	}
}
