// Package stream is a node's stream manager. For each stage that runs on the node
// it reads slices of the input, in order and each disk's one at a time, into a
// bounded buffer that the stage's attempts share. Whichever asks next gets the next
// records, so an attempt's share of the input follows its speed.
package stream

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// A buffer holds two slices for each disk, within these bounds.
	leastSlices, mostSlices = 3, 16
	// spareWait is how long a recall waits. Reading elsewhere what is about to be
	// consumed here would gain nothing.
	spareWait = 50 * time.Millisecond
)

// Config is what a Stream works with.
type Config struct {
	Slice int64 // the largest that will come
	// ByReference has attempts read their slices themselves. Then none waits here.
	ByReference bool
	Open        func(context.Context, *wire.Piece) (input.File, error)
	Send        func(*wire.StreamNews) // to the server; never called concurrently
}

// A Stream is one stage's buffer.
type Stream struct {
	Config
	disks *Disks
	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu      sync.Mutex
	queue   []*slice // in the order in which they came
	spent   [][]byte // memory to use again
	last    *file
	changed chan struct{} // closed and replaced when a waiting attempt should look again

	asked, starved bool // a Want has not been answered; and it was a starving one
	refusals       int  // how often the server has had no more
	endings        map[uint32]*ending
}

// A slice is the part of one that no attempt has taken yet.
type slice struct {
	span.Span
	piece  *wire.Piece
	shift  int64 // from the stage's offsets to the file's
	weight int64 // as it came
	cancel context.CancelFunc

	ready     bool
	file      input.File
	data      []byte // nil if it is compressed, or there is an error
	dataStart int64
	err       error
}

func (s *slice) compressed() bool { return input.Compressed(s.piece.Path) }

// New returns an empty stream that reads from disks. The caller must close it.
func New(ctx context.Context, disks *Disks, cfg Config) *Stream {
	s := &Stream{Config: cfg, disks: disks, changed: make(chan struct{}), endings: map[uint32]*ending{}}
	s.ctx, s.stop = context.WithCancel(ctx)
	return s
}

// Close fails the stream's feeders. Send is not called after it.
func (s *Stream) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.tasks.Wait()
}

// Obey acts on an order from the server.
func (s *Stream) Obey(order *wire.StreamOrder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case order.GetClose() != nil:
		s.ending(order.GetClose().Attempt).end(order.GetClose().Reason)
	case order.GetRecall() != nil:
		s.tasks.Go(s.spare)
	case order.GetGrant() != nil:
		if s.starved = false; len(order.GetGrant().Slices) == 0 {
			s.refusals++
		} else {
			s.asked = false
		}
		for _, granted := range order.GetGrant().Slices {
			s.add(granted)
		}
		s.wake()
	}
}

func (s *Stream) wake() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *Stream) send(news *wire.StreamNews) {
	if news.Buffered = s.buffered(); s.ctx.Err() == nil {
		s.Send(news)
	}
}

func (s *Stream) weigh(c *slice) int64 { return span.Weight(c.Len(), s.Slice, c.compressed()) }

func (s *Stream) buffered() (weight int64) {
	for _, c := range s.queue {
		weight += s.weigh(c)
	}
	return weight
}

// ask tells the server of room for a slice, or of an attempt with nothing to do.
func (s *Stream) ask(starving bool) {
	room := int64(min(max(2*s.disks.Count, leastSlices), mostSlices)) * s.Slice
	if s.ByReference {
		room = s.Slice
	}
	for _, c := range s.queue {
		room -= c.weight
	}
	if starving && !s.starved || !s.asked && room >= s.Slice && !s.ByReference {
		s.asked, s.starved = true, starving
		s.send(&wire.StreamNews{News: &wire.StreamNews_Want{Want: &wire.Want{Weight: room, Starving: starving}}})
	}
}

// A bite is what an attempt takes of a slice.
type bite struct {
	span.Span
	from *slice
}

// take returns the next size bytes or so, which it gives to r as well. It returns
// io.EOF once there are no more, or e has ended.
func (s *Stream) take(ctx context.Context, e *ending, size int64, r *input.Reader) (bite, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for refusals := s.refusals; ; {
		switch i := slices.IndexFunc(s.queue, func(c *slice) bool { return c.ready }); {
		case ctx.Err() != nil:
			return bite{}, context.Cause(ctx)
		case s.ctx.Err() != nil:
			return bite{}, ErrClosed
		case e.reason != "", len(s.queue) == 0 && s.refusals != refusals:
			return bite{}, io.EOF
		case i >= 0:
			b := s.cut(s.queue[i], size, r)
			s.ask(false)
			return b, nil
		}
		s.ask(len(s.queue) == 0)
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-e.ended:
		case <-ctx.Done():
		case <-s.ctx.Done():
		}
		s.mu.Lock()
	}
}

func (s *Stream) cut(c *slice, size int64, r *input.Reader) bite {
	b := bite{c.Span, c}
	if c.data != nil {
		b.End = min(b.End, b.Start+size)
		start := max(b.Start+c.shift-1, 0)
		r.Preload(c.data[start-c.dataStart:min(b.End+c.shift+input.Overhang-c.dataStart, int64(len(c.data)))], start)
	}
	if c.Start = b.End; c.Len() == 0 {
		s.remove(c)
	}
	return b
}

// finish takes what is left of c, which will not be read.
func (s *Stream) finish(c *slice) (rest span.Span) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if rest = c.Span; rest.Len() > 0 {
		s.remove(c)
	}
	return rest
}

func (s *Stream) remove(c *slice) {
	c.cancel()
	if c.data != nil && len(s.spent) < leastSlices {
		s.spent = append(s.spent, c.data)
	}
	c.Start, c.data = c.End, nil
	s.queue = slices.DeleteFunc(s.queue, func(o *slice) bool { return o == c })
	s.wake()
}

// spare answers a recall with the far half of the buffer.
func (s *Stream) spare() {
	wait := spareWait
	if s.ByReference {
		wait = 0 // nothing has been read
	}
	select {
	case <-time.After(wait):
	case <-s.ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var spans span.List
	for owed := s.buffered() / 2; owed >= min(leastBite, s.Slice/4) && len(s.queue) > 0; {
		c := s.queue[len(s.queue)-1]
		if c.Len() > owed && !c.compressed() {
			spans, c.End = append(spans, span.Span{Start: c.End - owed, End: c.End}), c.End-owed
			break
		}
		spans, owed = append(spans, c.Span), owed-s.weigh(c)
		s.remove(c)
	}
	s.send(&wire.StreamNews{News: &wire.StreamNews_Spare{Spare: &wire.Spare{Spans: spans.Flat()}}})
}
