package fusefs

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

// maxBuffered bounds the buffers of all writers, but for the writes that are under way.
const maxBuffered = 512 << 20

// syncInterval is how long data waits for a program that neither syncs nor closes its file.
const syncInterval = 30 * time.Second

// A stream is the one writer that all handles on a file share. Its methods need n.writing.
// No signal ends a call on it, for that would lose what programs were told is written.
type stream struct {
	n      *node
	w      writer
	coded  bool
	users  int
	closed bool
	err    error // why what was written is not all there
}

// outcome returns the stream's failure. Nothing is missed of a file that has been removed here.
func (s *stream) outcome() error {
	if errors.Is(s.err, syscall.ESTALE) && s.n.removed.Load() {
		return nil
	}
	return s.err
}

func (s *stream) write(p []byte) error {
	n := s.n
	if !s.closed {
		s.do(func() error {
			_, err := s.w.Write(p)
			return err
		})
	} else if s.err == nil {
		return syscall.ENOTCONN
	}
	if err := s.outcome(); err != nil {
		return err
	}
	n.v.streams.note(s, n.v.streams.unsyncedOf(s)+int64(len(p)))
	n.mu.Lock()
	defer n.mu.Unlock()
	n.end, n.written = max(n.end, n.info.Size())+int64(len(p)), time.Now()
	return nil
}

func (s *stream) sync() error {
	if n := s.n; n.v.streams.unsyncedOf(s) > 0 {
		s.do(s.w.Sync)
		n.v.streams.note(s, 0)
		n.v.changes.Add(1)
		n.mu.Lock()
		n.written = time.Time{}
		n.mu.Unlock()
		n.outdate()
	}
	return s.outcome()
}

// do makes a call on the writer. If that fails, the stream ends.
func (s *stream) do(call func() error) {
	err := call()
	if err == nil {
		return
	}
	n := s.n
	gone := errors.Is(err, fs.ErrNotExist)
	s.err = n.v.errno(stale(err))
	s.end()
	if !gone || !n.removed.Load() {
		n.v.Log.Warn("a file can be written no more, and lacks what was not synced", "cause", err)
		n.mu.Lock()
		n.end, n.written = 0, time.Time{}
		n.mu.Unlock()
	}
}

// leave closes the stream if nobody else uses it.
func (s *stream) leave() error {
	if s.users--; s.users > 0 {
		return nil
	}
	return s.close()
}

func (s *stream) close() error {
	if s.closed {
		return nil
	}
	if err := s.sync(); err != nil || s.closed {
		return err
	}
	defer s.end()
	err := s.w.Close()
	if err == nil || errors.Is(err, fs.ErrNotExist) { // it has been removed, with nothing left to write
		return nil
	}
	return s.n.v.errno(err)
}

func (s *stream) end() {
	s.w.abort()
	s.n.v.streams.remove(s)
	s.closed, s.n.stream = true, nil
}

// buffered returns the most memory that a writer holds, so many bytes after a Sync.
// Its buffers are up to four times their contents while small, and then full size.
func (s *stream) buffered(unsynced int64) int64 {
	size := 4 * unsynced
	if size > 2<<20 {
		size = 32 << 20
	}
	if s.coded {
		size *= 3
	}
	return size
}

// A streamSet is the open streams of a volume.
type streamSet struct {
	mu       sync.Mutex
	unsynced map[*stream]int64
	buffered int64
	closed   bool
}

func (t *streamSet) add(s *stream) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.unsynced == nil {
		t.unsynced = map[*stream]int64{}
	}
	if !t.closed {
		t.unsynced[s] = 0
	}
	return !t.closed
}

func (t *streamSet) remove(s *stream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.buffered -= s.buffered(t.unsynced[s])
	delete(t.unsynced, s)
}

func (t *streamSet) unsyncedOf(s *stream) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.unsynced[s]
}

func (t *streamSet) note(s *stream, unsynced int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if before, open := t.unsynced[s]; open {
		t.buffered += s.buffered(unsynced) - s.buffered(before)
		t.unsynced[s] = unsynced
	}
}

// fullest returns the stream that has most to sync, if the buffers are over their limit.
func (t *streamSet) fullest() (fullest *stream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.buffered <= maxBuffered {
		return nil
	}
	for s, unsynced := range t.unsynced {
		if unsynced > t.unsynced[fullest] {
			fullest = s
		}
	}
	return fullest
}

// relieve syncs streams until the buffers are within their limit. The caller holds no lock.
func (t *streamSet) relieve() {
	for s := t.fullest(); s != nil; s = t.fullest() {
		s.n.writing.Lock()
		_ = s.sync() // its own handles will hear of a failure
		s.n.writing.Unlock()
	}
}

// each calls do for every stream, with its lock, and returns the first error.
func (t *streamSet) each(do func(*stream) error) error {
	t.mu.Lock()
	streams := slices.Collect(maps.Keys(t.unsynced))
	t.mu.Unlock()
	var doing errgroup.Group
	for _, s := range streams {
		doing.Go(func() error {
			s.n.writing.Lock()
			defer s.n.writing.Unlock()
			return do(s)
		})
	}
	return doing.Wait()
}

// keepSynced syncs every stream now and then, until ctx ends.
func (t *streamSet) keepSynced(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(syncInterval):
			_ = t.each((*stream).sync) // their own handles will hear of a failure
		}
	}
}

// closeAll closes every stream, and admits no more.
func (t *streamSet) closeAll() error {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	if t.each((*stream).close) != nil {
		return errors.New("some files that were open for writing could not be closed; the log says which, and why")
	}
	return nil
}
