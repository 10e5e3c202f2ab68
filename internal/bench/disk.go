package bench

import (
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	seekTime     = 8 * time.Millisecond
	transferRate = 150e6 // bytes a second
	// A read that starts no further than this from the last one's end needs no seek.
	trackSize = 64 << 10
)

// A spindle models a hard disk under a real one. It serves reads and syncs in the order
// in which they come, and reads nothing ahead, as the block store asks of the kernel.
type spindle struct {
	vfs.FS
	on *atomic.Bool

	mu     sync.Mutex
	free   time.Time
	file   string
	offset int64
}

func (s *spindle) serve(file string, offset int64, length int) {
	if !s.on.Load() {
		return
	}
	s.mu.Lock()
	if now := time.Now(); s.free.Before(now) {
		s.free = now
	}
	if file != s.file || max(offset-s.offset, s.offset-offset) > trackSize {
		s.free = s.free.Add(seekTime)
	}
	s.free = s.free.Add(time.Duration(float64(length) / transferRate * float64(time.Second)))
	s.file, s.offset = file, offset+int64(length)
	done := s.free
	s.mu.Unlock()
	time.Sleep(time.Until(done))
}

func (s *spindle) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := s.FS.Open(name, opts...)
	return s.wrap(f, name), err
}

func (s *spindle) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := s.FS.Create(name, category)
	return s.wrap(f, name), err
}

func (s *spindle) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	f, err := s.FS.OpenReadWrite(name, category, opts...)
	return s.wrap(f, name), err
}

func (s *spindle) wrap(f vfs.File, name string) vfs.File {
	if f == nil {
		return nil
	}
	return &spindleFile{File: f, disk: s, name: filepath.Base(name)}
}

type spindleFile struct {
	vfs.File
	disk  *spindle
	name  string
	dirty int
}

func (f *spindleFile) ReadAt(p []byte, offset int64) (int, error) {
	f.disk.serve(f.name, offset, len(p))
	return f.File.ReadAt(p, offset)
}

func (f *spindleFile) WriteAt(p []byte, offset int64) (int, error) {
	f.dirty += len(p)
	return f.File.WriteAt(p, offset)
}

func (f *spindleFile) Sync() error {
	f.disk.serve(f.name, 0, f.dirty)
	f.dirty = 0
	return f.File.Sync()
}
