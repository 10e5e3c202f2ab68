package source

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
)

const (
	leastSpare = 256 << 10
	mostSpares = 96 << 20 // bytes in all
)

// Spares keeps local files that are done with, to be written over: their pages are in
// memory, which makes that much cheaper than a new file. A nil one keeps none.
type Spares struct {
	Dir string

	mu    sync.Mutex
	files []spare
	total int64
}

type spare struct {
	path string
	size int64
}

// keep takes a file away, and reports whether it has.
func (s *Spares) keep(path string) bool {
	info, err := os.Stat(path)
	if s == nil || err != nil || info.Size() < leastSpare {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kept := spare{filepath.Join(s.Dir, fmt.Sprint("spare-", localFiles.Add(1))), info.Size()}
	if s.total+kept.size > mostSpares || os.Rename(path, kept.path) != nil {
		return false
	}
	s.files, s.total = append(s.files, kept), s.total+kept.size
	return true
}

// offer puts at path the file that is nearest to a size, if there is any.
func (s *Spares) offer(path string, size int64) {
	if s == nil || size < leastSpare {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.files) == 0 {
		return
	}
	distance := func(f spare) int64 { return max(f.size-size, size-f.size) }
	best := slices.MinFunc(s.files, func(a, b spare) int { return int(distance(a) - distance(b)) })
	s.files, s.total = slices.DeleteFunc(s.files, func(f spare) bool { return f == best }), s.total-best.size
	_ = os.Rename(best.path, path) // or else there will be a new file
}
