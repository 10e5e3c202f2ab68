package blockstore

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

func TestRealDisk(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "blocks")
	s, err := Open(vfs.Default, dir, plenty)
	must(t, err)
	const committed = 2*writebackSize + 7
	data := random(1, committed+chunk.PieceSize+chunk.Size)
	put(t, s, 1, 1, data[:committed])
	must(t, write(t, s, 1, 2, committed, random(2, 3*chunk.PieceSize)))
	must(t, write(t, s, 1, 3, committed, data[committed:]))
	broken := Segment{ID: 1, Gen: 4, Offset: int64(len(data)), Length: 2 * chunk.PieceSize}
	fails(t, s.Write(t.Context(), broken, bytes.NewReader(data[:chunk.PieceSize])), io.ErrUnexpectedEOF)

	s, err = Open(vfs.Default, dir, plenty)
	must(t, err)
	expectList(t, s, Replica{ID: 1, Gen: 3, Length: int64(len(data))})
	for _, offset := range []int{0, 1, chunk.Size - 1, chunk.PieceSize, len(data) - 1} {
		var got []byte
		must(t, s.Read(writerFunc(func(p []byte) error {
			if len(p) > 256<<10 {
				t.Errorf("a piece has %d bytes", len(p))
			}
			got = append(got, p...)
			return nil
		}), 1, 3, int64(offset), int64(len(data)-1-offset)))
		if !bytes.Equal(got, data[offset:len(data)-1]) {
			t.Errorf("wrong bytes from offset %d", offset)
		}
	}

	files, err := filepath.Glob(dir + "/00/*")
	must(t, err)
	for path, mode := range map[string]fs.FileMode{dir: 0o700, dir + "/00": 0o700, files[0]: 0o600} {
		info, err := os.Stat(path)
		must(t, err)
		if info.Mode().Perm() != mode {
			t.Errorf("%s has mode %v, want %v", path, info.Mode(), mode)
		}
		if want := chunk.FileOffset(int64(len(data))); !info.IsDir() && info.Size() != want {
			t.Errorf("%s keeps dead bytes: it has %d, want %d", path, info.Size(), want)
		}
	}
}

// The values were computed apart from this package, by a bitwise CRC32C.
func TestFormatIsStable(t *testing.T) {
	disk := vfs.NewMem()
	chunk := strings.Repeat("a", chunk.Size)
	put(t, open(t, disk), 513, 7, []byte(chunk+"tail"))
	for path, want := range map[string]string{
		"/FORMAT":                  "fallow blockstore 1\n",
		"/02/513_7_16388_82679ae6": chunk + "\x1e\x5c\xc9\xe7tail",
	} {
		if string(contents(t, disk, storeDir+path)) != want {
			t.Errorf("%s has changed", path)
		}
	}
}

func TestOpenRefusesOtherFormatsUntouched(t *testing.T) {
	for text, want := range map[string]string{"fallow blockstore 2\n": "version 2", "": "not a block store", "x\n": "not a block store"} {
		disk := vfs.NewMem()
		put(t, open(t, disk), 1, 1, nil)
		writeFile(t, disk, storeDir+"/00/2.tmp", nil)
		writeFile(t, disk, storeDir+"/FORMAT", []byte(text))
		before := disk.String()
		if _, err := Open(disk, storeDir, plenty); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("format %q: got error %v, want %q", text, err, want)
		}
		if disk.String() != before {
			t.Errorf("format %q: Open changed the folder", text)
		}
	}
}

func TestOpenTidiesOnlyItsOwn(t *testing.T) {
	disk := vfs.NewMem()
	put(t, open(t, disk), 9, 1, nil)
	kept := replicaFiles(t, disk)
	for _, name := range []string{
		"1_3_5_00000000.damaged", "2_2_5_00000000", "3_2_9_00000000",
		"notes.tmp", "07.tmp", "300.tmp", "300_1_1_00000000", "04_1_1_00000000", "4_1_1_0", "4_1_9999999999_00000000",
	} {
		kept = append(kept, storeDir+"/00/"+name)
		writeFile(t, disk, storeDir+"/00/"+name, nil)
	}
	for _, name := range []string{"1_2_9_00000000", "2_2_9_00000000.damaged", "3_2_5_00000000", "5.tmp"} {
		writeFile(t, disk, storeDir+"/00/"+name, nil)
	}
	writeFile(t, disk, storeDir+"/ab", nil)

	expectList(t, open(t, disk), Replica{1, 3, 5, true}, Replica{2, 2, 5, false}, Replica{3, 2, 9, false}, Replica{9, 1, 0, false})
	must(t, disk.Remove(storeDir+"/ab"))
	slices.Sort(kept)
	if got := replicaFiles(t, disk); !slices.Equal(got, kept) {
		t.Fatalf("kept %v, want %v", got, kept)
	}
}

func TestBadCalls(t *testing.T) {
	disk := vfs.NewMem()
	s := open(t, disk)
	put(t, s, 1, 2, []byte("data"))
	for _, r := range [][2]int64{{-1, 1}, {0, -1}, {1, MaxLength}, {math.MaxInt64, math.MaxInt64}} {
		fails(t, s.Read(io.Discard, 1, 1, r[0], r[1]), fs.ErrInvalid)
		fails(t, s.Write(t.Context(), Segment{ID: 1, Gen: 3, Offset: r[0], Length: r[1]}, nil), fs.ErrInvalid)
	}
	fails(t, s.Read(io.Discard, 1, 3, 0, 0), fault.ErrStale)
	fails(t, s.Replace(t.Context(), 1, 3, 5, strings.NewReader("")), io.ErrUnexpectedEOF)

	ctx, cancel := context.WithCancel(t.Context())
	fails(t, s.Replace(ctx, 1, 3, 3*chunk.PieceSize, midway(random(1, 3*chunk.PieceSize), cancel)), context.Canceled)
	fails(t, s.Verify(ctx, 1, 2, 4), context.Canceled)
	expectList(t, s, Replica{ID: 1, Gen: 2, Length: 4})
	if files := replicaFiles(t, disk); len(files) != 1 {
		t.Fatalf("failed calls left %v", files)
	}
}

func TestWriteReadsNoFurtherThanItsSegment(t *testing.T) {
	r := strings.NewReader("datanext")
	must(t, open(t, vfs.NewMem()).Write(t.Context(), Segment{ID: 1, Gen: 1, Length: 4}, r))
	if r.Len() != 4 {
		t.Fatalf("%d bytes are left, want 4", r.Len())
	}
}

func expectSpace(t *testing.T, s *Store, wantUsed, wantFree int64) {
	t.Helper()
	if used, free := s.Space(); used != wantUsed || free != wantFree {
		t.Fatalf("%d used and %d free, want %d and %d", used, free, wantUsed, wantFree)
	}
}

func TestLentSpace(t *testing.T) {
	s, err := Open(vfs.NewMem(), storeDir, 3*pageSize)
	must(t, err)
	put(t, s, 1, 1, []byte("x"))
	expectSpace(t, s, pageSize, 2*pageSize)
	must(t, s.Replace(t.Context(), 2, 1, pageSize+1, midway(random(1, pageSize+1), func() {
		expectSpace(t, s, 3*pageSize, 0)
		err := write(t, s, 3, 1, 0, []byte("x"))
		if fails(t, err, fault.ErrNoSpace); !strings.Contains(err.Error(), "12 KiB lent") {
			t.Errorf("%q does not give the limit", err)
		}
	})))

	// A full store still takes what fits in pages that it has.
	must(t, write(t, s, 1, 2, 1, random(1, pageSize-1)))
	must(t, write(t, s, 2, 2, 1, random(2, pageSize)))
	fails(t, write(t, s, 2, 3, 1, random(2, 2*pageSize)), fault.ErrNoSpace)
	expectList(t, s, Replica{ID: 1, Gen: 2, Length: pageSize}, Replica{ID: 2, Gen: 2, Length: pageSize + 1})
	must(t, s.Delete(2, 2))
	expectSpace(t, s, pageSize, 2*pageSize)
}

func TestTheTenantKeepsAFloor(t *testing.T) {
	for total, floor := range map[uint64]uint64{100 << 20: 1 << 20, 1 << 40: 1 << 30} {
		disk := vfs.NewMem()
		disk.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: total, AvailBytes: floor + 2*pageSize})
		s := open(t, disk)
		put(t, s, 1, 1, []byte("x"))
		expectSpace(t, s, pageSize, pageSize)
		fails(t, write(t, s, 2, 1, 0, random(1, pageSize+1)), fault.ErrNoSpace)

		disk.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: total, AvailBytes: floor / 2})
		must(t, s.Disks()[0].Check())
		expectSpace(t, s, pageSize, 0)
	}
}

func TestFullDisk(t *testing.T) {
	full := &errorfs.Toggle{Injector: errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpRemove {
			return &fs.PathError{Op: "write", Path: op.Path, Err: syscall.ENOSPC}
		}
		return nil
	})}
	s := open(t, errorfs.Wrap(vfs.NewMem(), full))
	put(t, s, 1, 1, []byte("data"))
	full.On()
	fails(t, write(t, s, 1, 2, 4, []byte("more")), fault.ErrNoSpace)
	fails(t, write(t, s, 2, 1, 0, []byte("more")), fault.ErrNoSpace)
	expect(t, s, 1, 1, []byte("data"))
	must(t, s.Delete(1, 1))
	expectSpace(t, s, 0, plenty)
}

func TestAWriteThatIsForestalledLeavesNothing(t *testing.T) {
	s, data := open(t, vfs.NewMem()), random(1, 100)
	overtaken := func(id, gen uint64) error {
		return s.Write(t.Context(), Segment{ID: id, Gen: gen, Length: 100}, midway(data, func() { s.Forestall(id, 5) }))
	}
	fails(t, overtaken(1, 5), fs.ErrNotExist)
	must(t, overtaken(2, 6))
	expectList(t, s, Replica{ID: 2, Gen: 6, Length: 100})
}
