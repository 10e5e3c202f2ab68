package shuffle

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"testing"

	"github.com/fallow/fallow/internal/fault"
)

func FuzzSorter(f *testing.F) {
	f.Add("b\t1\na\x00\n\na\t2\r\nabcdefghij\tk", uint8(2), uint8(3))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text string, partitions, piece uint8) {
		n := int(partitions%8) + 1
		file := sortText(t, text, n, 1<<20, int(piece)+1, dir)
		for p := range n {
			if got, want := string(section(t, file, p)), model(text, n, p); got != want {
				t.Fatalf("partition %d has %q, want %q", p, got, want)
			}
		}
	})
}

// The index of a file is checked, so files with a right index and wrong marks are tried too.
func FuzzSections(f *testing.F) {
	file, _ := ranged(f, f.TempDir(), "a\nb\t1\nc\n", 1<<20)
	f.Add(file, []byte("0\ta\n2\tb\n"), []byte("b"))
	f.Add([]byte("a\nb\n"), []byte("3\ta\n1\tc\n"), []byte("b"))
	f.Add([]byte("a\nb\n"), []byte("9\ta\n"), []byte("b"))
	f.Fuzz(func(t *testing.T, lines, marks, bound []byte) {
		var indexed bytes.Buffer
		_ = WritePartitions(&indexed, 2, func(p int, w io.Writer) error { // a buffer takes everything
			_, err := w.Write([][]byte{lines, marks}[p])
			return err
		})
		for _, file := range [][]byte{lines, indexed.Bytes()} {
			r, size := bytes.NewReader(file), int64(len(file))
			check := func(offset, length int64, err error) {
				if err == nil && (offset < 0 || length < 0 || offset+length > size) || err != nil && !errors.Is(err, fault.ErrCorrupt) && !errors.Is(err, fs.ErrInvalid) {
					t.Fatalf("got %d bytes at %d of %d, and error %v", length, offset, size, err)
				}
			}
			check(Section(r, size, 0, 1))
			check(Range{Low: bound, High: append(bound, 0xff)}.Section(r, size))
		}
	})
}
