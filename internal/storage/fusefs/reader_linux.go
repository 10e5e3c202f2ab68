package fusefs

import (
	"context"
	"io/fs"
	"sync"

	"github.com/fallow/fallow/client"
)

// The kernel reads ahead by only 128 KiB, which is too little for a network.
const (
	chunkSize = 2 << 20
	maxAhead  = 4 * chunkSize // for one reader
	maxChunks = 64            // for all of them
	// minRun bytes must have been read in sequence before anything is read ahead.
	minRun = 256 << 10
	// Reads count as in sequence within this distance, since the kernel's overtake each other.
	slack = 256 << 10
)

// A reader reads for one handle. It follows the file as that grows or is truncated.
type reader struct {
	n       *node
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	file   *client.File
	info   *client.FileInfo // file's
	next   int64            // where the reads in sequence have come to
	run    int64            // how much they have read
	chunks map[int64]*chunk // by offset, a multiple of chunkSize
}

// A chunk is a range of a file, which is on its way until done is closed.
type chunk struct {
	offset  int64
	data    []byte
	err     error
	done    chan struct{}
	dropped chan struct{}
}

func newReader(n *node) *reader {
	r := &reader{n: n, chunks: map[int64]*chunk{}}
	r.ctx, r.cancel = context.WithCancel(n.v.ctx)
	return r
}

func (r *reader) close() {
	r.cancel()
	r.running.Wait()
}

// open opens the file as it is now.
func (r *reader) open(ctx context.Context) error {
	opened := make(chan error, 1)
	r.running.Go(func() { opened <- r.n.at("", r.openAt) })
	select {
	case err := <-opened:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *reader) openAt(p string) error {
	file, err := r.n.v.c.Open(r.ctx, p)
	if err != nil {
		return err
	}
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	info := stat.(*client.FileInfo)
	if !r.n.learn(info) {
		return fs.ErrNotExist
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.file == nil || info.ID() != r.info.ID() || info.Size() > r.info.Size() {
		r.file, r.info = file, info
		r.dropOutside(0, 0)
	}
	return nil
}

// behind reports whether the open file lacks something that the node has before end.
func (r *reader) behind(end int64) bool {
	info, size := r.n.state()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.file == nil || r.info.ID() != info.ID() || r.info.Size() < min(size, end)
}

// read fills p unless the file ends, which is how the kernel takes a short read.
func (r *reader) read(ctx context.Context, p []byte, offset int64) (n int, err error) {
	if r.behind(offset + int64(len(p))) {
		if err := r.n.sync(); err != nil {
			return 0, err
		}
		if err := r.open(ctx); err != nil {
			return 0, err
		}
	}
	r.readAhead(offset, int64(len(p)))
	for ahead := true; n < len(p); {
		at := offset + int64(n)
		c := r.chunkAt(at, int64(len(p)-n), ahead)
		if c == nil {
			break
		}
		select {
		case <-c.done:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
		switch {
		case at < c.offset+int64(len(c.data)):
			n += copy(p[n:], c.data[at-c.offset:])
		case c.dropped == nil:
			return 0, c.err
		default: // it failed ahead of time, and perhaps for other bytes than these
			ahead = false
		}
	}
	return n, nil
}

// chunkAt returns a chunk that has offset, or nil at the end of the file.
func (r *reader) chunkAt(offset, length int64, ahead bool) *chunk {
	r.mu.Lock()
	defer r.mu.Unlock()
	if offset >= r.info.Size() {
		return nil
	}
	if c := r.chunks[offset-offset%chunkSize]; c != nil && ahead {
		return c
	}
	return r.fetch(offset, length, nil)
}

// readAhead notes a read, and fetches more the longer they have gone on in sequence.
func (r *reader) readAhead(offset, length int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if offset < r.next-slack-length || offset > r.next+slack {
		r.next, r.run = offset, 0
	}
	run := r.run
	r.next, r.run = max(r.next, offset+length), run+length
	r.dropOutside(offset-slack, r.next+maxAhead)
	if run < minRun {
		return
	}
	for at := offset - offset%chunkSize; at < min(r.next+min(2*run, maxAhead), r.info.Size()); at += chunkSize {
		if r.chunks[at] != nil {
			continue
		}
		select {
		case r.n.v.ahead <- struct{}{}:
			r.chunks[at] = r.fetch(at, chunkSize, make(chan struct{}))
		default:
			return
		}
	}
}

// fetch starts to read a chunk. One that can be dropped holds a place in v.ahead until it is.
func (r *reader) fetch(offset, length int64, dropped chan struct{}) *chunk {
	c := &chunk{offset: offset, done: make(chan struct{}), dropped: dropped}
	file, length := r.file, min(length, r.info.Size()-offset)
	r.running.Go(func() {
		data := make([]byte, length)
		n, err := file.ReadAt(data, offset)
		c.data, c.err = data[:n], err
		close(c.done)
		if dropped != nil {
			select {
			case <-dropped:
			case <-r.ctx.Done():
			}
			<-r.n.v.ahead
		}
	})
	return c
}

func (r *reader) dropOutside(start, end int64) {
	for at, c := range r.chunks {
		if at+chunkSize <= start || at >= end {
			close(c.dropped)
			delete(r.chunks, at)
		}
	}
}
