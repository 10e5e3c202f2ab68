package chunk_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/storage/blockstore"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestBorrowerReadsOnlyWhatIsSoundAndAllowed(t *testing.T) {
	const block, length, readable = 7, 40*chunk.Size + 100, 40*chunk.Size + 50
	data, dir := make([]byte, length), t.TempDir()
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	store, err := blockstore.Open(vfs.Default, dir, 1<<30)
	must(t, err)
	must(t, store.Write(t.Context(), blockstore.Segment{ID: block, Gen: 1, Length: length}, bytes.NewReader(data)))

	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	must(t, err)
	var ends [2]*net.UnixConn
	for i, fd := range fds {
		f := os.NewFile(uintptr(fd), "")
		conn, err := net.FileConn(f)
		must(t, errors.Join(err, f.Close()))
		ends[i] = conn.(*net.UnixConn)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		chunk.Lender(func(token []byte) (*os.File, chunk.Terms, error) {
			f, replica, err := store.Lend(uint64(token[0]), 1, readable)
			return f, chunk.Terms{Replica: replica, Readable: readable, Evict: true}, err
		}).Serve(ends[0])
	})
	b := &chunk.Borrower{Socket: ends[1]}
	defer func() {
		b.GiveBack()
		must(t, ends[1].Close())
		serving.Wait()
		must(t, ends[0].Close())
	}()

	read := func(token byte, offset, n int64) error {
		var got bytes.Buffer
		err := b.Read(&got, []byte{token}, offset, n)
		if !bytes.HasPrefix(data[offset:], got.Bytes()) || err == nil && int64(got.Len()) != n {
			t.Errorf("%d bytes at %d came wrong", n, offset)
		}
		return err
	}
	if read(block+1, 0, 1) == nil || read(block, readable-1, 2) == nil {
		t.Error("it read a block that is not there, or beyond its token")
	}
	for _, r := range [][2]int64{{0, readable}, {1, 1}, {chunk.Size - 1, 2}, {3 * chunk.Size, chunk.PieceSize + 1}, {readable - 10, 10}, {5, 0}} {
		must(t, read(block, r[0], r[1]))
	}

	paths, err := filepath.Glob(dir + "/??/*")
	must(t, err)
	f, err := os.OpenFile(paths[0], os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteAt([]byte{^data[20*chunk.Size]}, chunk.FileOffset(20*chunk.Size))
	must(t, errors.Join(err, f.Close(), read(block, 0, 20*chunk.Size)))
	if read(block, 0, readable) == nil {
		t.Error("it read a damaged chunk")
	}
}
