package blockserver

import (
	"bytes"
	"io"
	"runtime"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/storage/blockstore"
)

func TestDiskYieldsAndTheThreadRecovers(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	priority := func() uintptr {
		p, _, _ := unix.RawSyscall(unix.SYS_IOPRIO_GET, ioprioWhoProcess, 0, 0)
		return p
	}
	before := priority()
	if before >= ioprioLowest {
		t.Skip("the test itself has a low priority")
	}
	var read, synced bool
	spy := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		read = read || op.Kind == errorfs.OpFileReadAt && priority() == ioprioIdle
		synced = synced || op.Kind == errorfs.OpFileSync && priority() == ioprioLowest
		return nil
	}))
	store, err := blockstore.Open(Yielding(spy), "/blocks", 1<<30)
	if err == nil {
		err = store.Replace(t.Context(), 1, 1, 4, bytes.NewReader([]byte("data")))
	}
	if err == nil {
		err = store.Read(io.Discard, 1, 1, 0, 4)
	}
	if err != nil || !read || !synced || priority() != before {
		t.Errorf("error %v; lowered to read: %v, and to sync: %v; the priority went from %#x to %#x", err, read, synced, before, priority())
	}
}
