package pagecache

import (
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// Sparing returns disk with its files' pages dropped as soon as ReadAt has read
// them, or Sync or SyncTo has written them out.
func Sparing(disk vfs.FS) vfs.FS { return sparingFS{disk} }

type sparingFS struct{ vfs.FS }

func (d sparingFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	return sparing(d.FS.Open(name, opts...))
}

func (d sparingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return sparing(d.FS.Create(name, category))
}

func (d sparingFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return sparing(d.FS.OpenReadWrite(name, category, opts...))
}

func sparing(f vfs.File, err error) (vfs.File, error) {
	if err != nil || f.Fd() == vfs.InvalidFd {
		return f, err
	}
	s := &sparingFile{File: f}
	// Pages that are still being read ahead when a reader stops cannot be
	// dropped, and would stay.
	s.advise(0, 0, unix.FADV_RANDOM)
	return s, nil
}

type sparingFile struct {
	vfs.File
	queued int64 // how far the last SyncTo went
}

// advise covers the rest of the file if length is zero. Advice that is not taken
// harms no data, so there is no error.
func (f *sparingFile) advise(offset, length int64, advice int) {
	_ = unix.Fadvise(int(f.Fd()), offset, length, advice)
}

func (f *sparingFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	// The kernel keeps a page that the range covers only in part.
	page := int64(os.Getpagesize())
	start, end := offset/page*page, (offset+int64(len(p)))/page*page+page
	f.advise(start, end-start, unix.FADV_DONTNEED)
	return n, err
}

// SyncTo starts on its own range and waits for the one before, so only that one
// is clean enough to drop.
func (f *sparingFile) SyncTo(length int64) (fullSync bool, err error) {
	fullSync, err = f.File.SyncTo(length)
	if f.queued > 0 {
		f.advise(0, f.queued, unix.FADV_DONTNEED)
	}
	f.queued = length
	return fullSync, err
}

func (f *sparingFile) Sync() error {
	err := f.File.Sync()
	f.advise(0, 0, unix.FADV_DONTNEED)
	return err
}
