package blockstore

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	storeDir = "/node/blocks"
	plenty   = 1 << 40
)

// tester is what testing and rapid have in common.
type tester interface {
	Helper()
	Context() context.Context
	Fatalf(format string, args ...any)
}

func must(t tester, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

func fails(t tester, err, kind error) {
	if !errors.Is(err, kind) {
		t.Helper()
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func random(seed uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(b)
	return b
}

func open(t tester, disk vfs.FS) *Store {
	s, err := Open(disk, storeDir, plenty)
	must(t, err)
	return s
}

func write(t tester, s *Store, id, gen uint64, offset int, data []byte) error {
	return s.Write(t.Context(), Segment{ID: id, Gen: gen, Offset: int64(offset), Length: int64(len(data))}, bytes.NewReader(data))
}

func put(t tester, s *Store, id, gen uint64, data []byte) {
	t.Helper()
	must(t, write(t, s, id, gen, 0, data))
}

// expect checks that a replica starts with want.
func expect(t tester, s *Store, id, gen uint64, want []byte) {
	t.Helper()
	var got bytes.Buffer
	must(t, s.Read(&got, id, gen, 0, int64(len(want))))
	if !bytes.Equal(got.Bytes(), want) {
		t.Fatalf("block %d holds the wrong bytes", id)
	}
}

func expectList(t tester, s *Store, want ...Replica) {
	t.Helper()
	if got := s.List(); !slices.Equal(got, want) {
		t.Fatalf("listed %+v, want %+v", got, want)
	}
}

// replicaFiles returns the paths of the files in the subfolders, in order.
func replicaFiles(t tester, disk vfs.FS) []string {
	folders, err := disk.List(storeDir)
	must(t, err)
	var paths []string
	for _, folder := range folders {
		if len(folder) != 2 {
			continue
		}
		names, err := disk.List(disk.PathJoin(storeDir, folder))
		must(t, err)
		for _, name := range names {
			paths = append(paths, disk.PathJoin(storeDir, folder, name))
		}
	}
	slices.Sort(paths)
	return paths
}

// contents returns a file's own bytes, for a test to spoil.
func contents(t tester, disk *vfs.MemFS, path string) []byte {
	b, err := disk.UnsafeGetFileDataBuffer(path)
	must(t, err)
	return b
}

func writeFile(t tester, disk vfs.FS, path string, data []byte) {
	f, err := disk.Create(path, vfs.WriteCategoryUnspecified)
	must(t, err)
	_, err = f.Write(bytes.Clone(data))
	must(t, errors.Join(err, f.Close()))
}

type writerFunc func([]byte) error

func (f writerFunc) Write(p []byte) (int, error) { return len(p), f(p) }

// midway returns a reader of data that calls do once the call is under way.
func midway(data []byte, do func()) io.Reader {
	half := len(data) / 2
	return io.MultiReader(bytes.NewReader(data[:half]), pause(do), bytes.NewReader(data[half:]))
}

type pause func()

func (p pause) Read([]byte) (int, error) {
	p()
	return 0, io.EOF
}
