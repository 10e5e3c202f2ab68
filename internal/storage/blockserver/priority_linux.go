package blockserver

import (
	"runtime"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// From linux/ioprio.h.
const (
	ioprioWhoProcess = 1
	ioprioIdle       = 3 << 13
	ioprioLowest     = 2<<13 | 7 // of the ordinary class
)

// Yielding returns disk with its files read at idle I/O priority, and written at
// the lowest ordinary one: a sync that starved could hold up the file system's
// journal, and with that the tenant's own syncs.
func Yielding(disk vfs.FS) vfs.FS { return yieldingFS{disk} }

// lower gives the calling goroutine a thread with an I/O priority, until restore.
// No other goroutine runs there meanwhile, and a thread that waits in a system
// call holds up nothing in the runtime.
func lower(priority uintptr) (restore func()) {
	runtime.LockOSThread()
	old, _, errno := unix.RawSyscall(unix.SYS_IOPRIO_GET, ioprioWhoProcess, 0, 0)
	if errno != 0 || old >= priority { // the higher the number, the lower the priority
		return runtime.UnlockOSThread
	}
	_, _, _ = unix.RawSyscall(unix.SYS_IOPRIO_SET, ioprioWhoProcess, 0, priority)
	return func() {
		if _, _, errno := unix.RawSyscall(unix.SYS_IOPRIO_SET, ioprioWhoProcess, 0, old); errno != 0 {
			// Some kernels report the default as a value that they do not accept.
			_, _, _ = unix.RawSyscall(unix.SYS_IOPRIO_SET, ioprioWhoProcess, 0, 0)
		}
		runtime.UnlockOSThread()
	}
}

type yieldingFS struct{ vfs.FS }

func (d yieldingFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	return yielding(d.FS.Open(name, opts...))
}

func (d yieldingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return yielding(d.FS.Create(name, category))
}

func (d yieldingFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return yielding(d.FS.OpenReadWrite(name, category, opts...))
}

func yielding(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return yieldingFile{f}, nil
}

// A yieldingFile covers the calls by which a block store reaches the disk. Its
// writes only fill the page cache.
type yieldingFile struct{ vfs.File }

func (f yieldingFile) ReadAt(p []byte, offset int64) (int, error) {
	defer lower(ioprioIdle)()
	return f.File.ReadAt(p, offset)
}

func (f yieldingFile) Sync() error {
	defer lower(ioprioLowest)()
	return f.File.Sync()
}

func (f yieldingFile) SyncTo(length int64) (bool, error) {
	defer lower(ioprioLowest)()
	return f.File.SyncTo(length)
}
