package stream

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/wire"
)

// longestTurn is how long a read holds up the next on its disk. One that takes
// longer is waiting for something else, such as a busy node.
const longestTurn = time.Second

// Disks has all of a node's streams take turns at each disk, a slice at a time, so
// that it seeks once for each slice however many attempts and jobs there are.
type Disks struct {
	Count int
	// Of names the disk that has a block, or returns "" if this node does not.
	Of func(block uint64) string

	mu   sync.Mutex
	last map[string]*turn
}

// A turn is one read's place in line.
type turn struct {
	before chan struct{} // closed when the read before it is over; nil if there is none
	over   chan struct{}
	end    func()
}

// reserve puts a read of a block last in line. Another node's block has its own.
func (d *Disks) reserve(block uint64) *turn {
	line := d.Of(block)
	if line == "" {
		line = fmt.Sprint("block ", block)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	t := &turn{over: make(chan struct{})}
	t.end = sync.OnceFunc(func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if close(t.over); d.last[line] == t {
			delete(d.last, line)
		}
	})
	if last := d.last[line]; last != nil {
		t.before = last.over
	} else if d.last == nil {
		d.last = map[string]*turn{}
	}
	d.last[line] = t
	return t
}

// A file is opened once for all of its slices that come in a row.
type file struct {
	id   uint64
	open func() (input.File, error)
}

// add queues a slice, and starts to read it unless an attempt has to.
func (s *Stream) add(granted *wire.Slice) {
	p := granted.Piece
	c := &slice{Span: span.Span{Start: granted.Start, End: granted.Start + p.Length}, piece: p, shift: p.Offset - granted.Start}
	ctx, cancel := context.WithCancel(s.ctx)
	c.cancel, c.weight, c.ready = cancel, s.weigh(c), c.compressed() || s.ByReference
	if s.queue = append(s.queue, c); c.ready {
		return
	}
	if s.last == nil || s.last.id != p.File {
		s.last = &file{p.File, sync.OnceValues(func() (input.File, error) { return s.Open(s.ctx, p) })}
	}
	c.dataStart = max(p.Offset-1, 0)
	data, opened, t := s.memory(min(p.Offset+p.Length+input.Overhang, p.FileSize)-c.dataStart), s.last, s.disks.reserve(p.Block)
	s.tasks.Go(func() {
		f, err := opened.open()
		if t.before != nil {
			select {
			case <-t.before:
			case <-s.ctx.Done():
			}
		}
		if err == nil && ctx.Err() == nil {
			overdue := time.AfterFunc(longestTurn, t.end)
			var n int
			if n, err = f.ReadAt(data, c.dataStart); n == len(data) {
				err = nil
			}
			overdue.Stop()
		}
		t.end()

		s.mu.Lock()
		defer s.mu.Unlock()
		if c.ready, c.file, c.err = true, f, err; err == nil && ctx.Err() == nil {
			c.data = data
		} else if err != nil && s.last == opened {
			s.last = nil // so that the next slice tries afresh
		}
		s.wake()
	})
}

// memory returns n bytes, used ones if there are some of about that size.
func (s *Stream) memory(n int64) []byte {
	i := slices.IndexFunc(s.spent, func(b []byte) bool { return int64(cap(b)) >= n && int64(cap(b)) <= 2*n })
	if i < 0 {
		if len(s.spent) == leastSlices {
			s.spent = slices.Delete(s.spent, 0, 1) // they are of sizes that no longer come
		}
		return make([]byte, n)
	}
	data := s.spent[i][:n]
	s.spent = slices.Delete(s.spent, i, i+1)
	return data
}
