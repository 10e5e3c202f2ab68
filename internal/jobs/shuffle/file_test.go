package shuffle

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/fault"
)

type readerAtFunc func([]byte, int64) (int, error)

func (f readerAtFunc) ReadAt(p []byte, offset int64) (int, error) { return f(p, offset) }

func TestSectionReads(t *testing.T) {
	for partitions, want := range map[int]int{1: 1, 2000: 1, maxPartitions: 2} {
		file := sortText(t, "fallow\n", partitions, 1<<20, 64, t.TempDir())
		reads := 0
		r := readerAtFunc(func(p []byte, offset int64) (int, error) {
			reads++
			return copy(p, file[offset:]), io.EOF // allowed for a read that reaches the end
		})
		offset, length, err := Section(r, int64(len(file)), partitionOf([]byte("fallow"), partitions), 1)
		if offset != 0 || length != 7 || err != nil || reads != want {
			t.Errorf("%d partitions: %d, %d, %v in %d reads; want 0, 7 in %d", partitions, offset, length, err, reads, want)
		}
	}
}

func TestSectionDetectsDamage(t *testing.T) {
	const text = "one\ntwo\nthree\n"
	file := sortText(t, text, 3, 1<<20, 64, t.TempDir())
	damages := [][]byte{file[1:], slices.Concat([]byte("x"), file)}
	for n := range file {
		damages = append(damages, file[:n])
	}
	for bit := 8 * len(text); bit < 8*len(file); bit++ {
		flipped := slices.Clone(file)
		flipped[bit/8] ^= 1 << (bit % 8)
		damages = append(damages, flipped)
	}
	for _, bad := range damages {
		if _, _, err := Section(bytes.NewReader(bad), int64(len(bad)), 0, 1); !errors.Is(err, fault.ErrCorrupt) {
			t.Errorf("%q: %v", bad, err)
		}
	}
}

func TestSectionErrors(t *testing.T) {
	file := sortText(t, "", 3, 1<<20, 64, t.TempDir())
	size := int64(len(file))
	for _, p := range []int{-1, 3} {
		if _, _, err := Section(bytes.NewReader(file), size, p, 1); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("partition %d: %v", p, err)
		}
	}
	if _, _, err := Section(bytes.NewReader(file), size+1, 0, 1); !errors.Is(err, fault.ErrCorrupt) {
		t.Errorf("short read: %v", err)
	}
	lost := readerAtFunc(func([]byte, int64) (int, error) { return 0, fault.ErrLost })
	if _, _, err := Section(lost, size, 0, 1); !errors.Is(err, fault.ErrLost) {
		t.Errorf("failed read: %v", err)
	}
}
