package blockstore

import (
	"bytes"
	"io"
	"io/fs"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

// caught checks that reading data back fails at the chunk that holds the file's
// byte number at, having passed on the chunks before it and no more.
func caught(t *testing.T, s *Store, data []byte, at int) {
	sound := data[:at/(chunk.Size+chunk.CRCSize)*chunk.Size]
	var got bytes.Buffer
	fails(t, s.Read(&got, 1, 1, 0, int64(len(data))), fault.ErrCorrupt)
	if !bytes.Equal(got.Bytes(), sound) {
		t.Fatalf("damage at %d: read %d bytes, want the %d sound ones", at, got.Len(), len(sound))
	}
}

func TestEveryFlipAndTruncationIsCaught(t *testing.T) {
	disk := vfs.NewMem()
	s, data := open(t, disk), random(1, chunk.Size+300)
	put(t, s, 1, 1, data)
	file := contents(t, disk, replicaFiles(t, disk)[0])
	for at := range file {
		file[at] ^= 1 << (at % 8)
		caught(t, s, data, at)
		file[at] ^= 1 << (at % 8)
	}
	expect(t, s, 1, 1, data)
	path := replicaFiles(t, disk)[0]
	for size := range file {
		writeFile(t, disk, path, file[:size])
		caught(t, s, data, size)
	}
}

func TestMisplacedDataIsCaught(t *testing.T) {
	const stored = chunk.Size + chunk.CRCSize
	disk := vfs.NewMem()
	s, data := open(t, disk), random(1, 2*chunk.Size)
	put(t, s, 1, 1, data)
	put(t, s, 2, 1, data)
	paths := replicaFiles(t, disk)
	first, second := contents(t, disk, paths[0]), contents(t, disk, paths[1])
	copy(first[stored:], first[:stored])
	caught(t, s, data, stored)
	copy(first, second)
	caught(t, s, data, 0)
}

func TestDamagedReplicaIsKeptUntilReplaced(t *testing.T) {
	disk := vfs.NewCrashableMem()
	s, data := open(t, disk), random(1, 3*chunk.Size+5)
	length := int64(len(data))
	put(t, s, 1, 1, data)
	f, err := disk.OpenReadWrite(replicaFiles(t, disk)[0], vfs.WriteCategoryUnspecified)
	must(t, err)
	_, err = f.WriteAt([]byte("rot"), chunk.Size+100)
	must(t, err)
	must(t, f.Sync())
	must(t, f.Close())

	must(t, s.Verify(t.Context(), 1, 1, chunk.Size))
	for range 2 {
		fails(t, s.Verify(t.Context(), 1, 1, length), fault.ErrCorrupt)
	}
	if s.Damage() != 1 {
		t.Fatalf("Damage is %d, want 1", s.Damage())
	}

	s = open(t, disk.CrashClone(vfs.CrashCloneCfg{}))
	expectList(t, s, Replica{ID: 1, Gen: 1, Length: length, Damaged: true})
	var rest bytes.Buffer
	must(t, s.Read(&rest, 1, 1, 2*chunk.Size, chunk.Size+5))
	if !bytes.Equal(rest.Bytes(), data[2*chunk.Size:]) {
		t.Fatal("the chunks after the damage read back wrong")
	}
	fails(t, write(t, s, 1, 2, len(data), data), fault.ErrCorrupt)

	must(t, s.Replace(t.Context(), 1, 1, length, bytes.NewReader(data)))
	expectList(t, s, Replica{ID: 1, Gen: 1, Length: length})
	expect(t, s, 1, 1, data)
}

func TestDamagedReplicaIsReplacedWhateverItsGeneration(t *testing.T) {
	disk := vfs.NewMem()
	s, data := open(t, disk), random(1, 100)
	put(t, s, 1, 1, data)
	must(t, write(t, s, 1, 2, len(data), []byte("never committed")))
	fails(t, s.Replace(t.Context(), 1, 1, 100, bytes.NewReader(data)), fault.ErrStale)

	contents(t, disk, replicaFiles(t, disk)[0])[0]++
	fails(t, s.Verify(t.Context(), 1, 1, 100), fault.ErrCorrupt)
	must(t, s.Replace(t.Context(), 1, 1, 100, bytes.NewReader(data)))
	s = open(t, disk)
	expectList(t, s, Replica{ID: 1, Gen: 1, Length: 100})
	expect(t, s, 1, 1, data)
}

func TestWriteVerifiesTheChunkItBuildsOn(t *testing.T) {
	for _, offset := range []int{10, chunk.Size, chunk.Size + 10, chunk.Size + 20} {
		disk := vfs.NewMem()
		s := open(t, disk)
		put(t, s, 1, 1, random(1, chunk.Size+20))
		contents(t, disk, replicaFiles(t, disk)[0])[chunk.FileOffset(int64(offset-1))]++
		fails(t, write(t, s, 1, 2, offset, []byte("more")), fault.ErrCorrupt)
		expectList(t, s, Replica{ID: 1, Gen: 1, Length: chunk.Size + 20, Damaged: true})
	}
}

func TestVanishedFile(t *testing.T) {
	for name, call := range map[string]func(*Store) error{
		"read":  func(s *Store) error { return s.Read(io.Discard, 1, 1, 0, 1) },
		"write": func(s *Store) error { return write(t, s, 1, 2, 4, []byte("more")) },
	} {
		t.Run(name, func(t *testing.T) {
			disk := vfs.NewMem()
			s := open(t, disk)
			put(t, s, 1, 1, []byte("data"))
			must(t, disk.RemoveAll(storeDir+"/00"))
			fails(t, call(s), fs.ErrNotExist)
			expectList(t, s)
			if used, _ := s.Space(); used != 0 || s.Damage() != 1 {
				t.Fatalf("%d bytes used and Damage %d, want 0 and 1", used, s.Damage())
			}
			put(t, s, 1, 1, []byte("data"))

			must(t, disk.RemoveAll(storeDir))
			fails(t, write(t, s, 2, 1, 0, nil), fs.ErrNotExist)
		})
	}
}

func TestOnlyTheDiskIsBlamed(t *testing.T) {
	var failure error
	s := open(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(errorfs.Op) error { return failure })))
	put(t, s, 1, 1, []byte("data"))

	err := s.Read(writerFunc(func([]byte) error { return io.ErrClosedPipe }), 1, 1, 0, 4)
	if err != io.ErrClosedPipe { //nolint:errorlint // it must come back unwrapped
		t.Fatalf("got error %v, want the writer's", err)
	}
	failure = syscall.EMFILE
	fails(t, s.Read(io.Discard, 1, 1, 0, 4), fault.ErrUnavailable)
	expectList(t, s, Replica{ID: 1, Gen: 1, Length: 4})

	failure = syscall.EIO
	fails(t, s.Read(io.Discard, 1, 1, 0, 4), fault.ErrCorrupt)
	expectList(t, s, Replica{ID: 1, Gen: 1, Length: 4, Damaged: true})
	failure = nil
	expect(t, s, 1, 1, []byte("data"))
}
