package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

// A command is given about as much at a time as it gets through in biteTime, and at
// most two such bites ahead. That is all it has to finish once its input is closed.
const (
	leastBite = 4 << 10
	mostBite  = 256 << 10
	biteTime  = 50 * time.Millisecond
)

// ErrClosed is the error of a feeder whose stream has been closed.
var ErrClosed = fault.Newf(fault.ErrUnavailable, "its stream of input has broken off")

// An ending is the early end of one attempt's input. The order may come before the
// attempt does. It is guarded by its stream's lock.
type ending struct {
	reason string
	ended  chan struct{}
}

func (e *ending) end(reason string) {
	if e.reason == "" && reason != "" {
		e.reason = reason
		close(e.ended)
	}
}

func (s *Stream) ending(attempt uint32) *ending {
	if s.endings[attempt] == nil {
		s.endings[attempt] = &ending{ended: make(chan struct{})}
	}
	return s.endings[attempt]
}

// A Command is the receiving end of a Feeder.
type Command interface {
	io.Writer
	// Unread returns how many of the bytes written the command has yet to read.
	Unread() int64
	// Fetch has the attempt get a piece's records itself. Decompressing them, for
	// one, is too much work for a process that does not yield to the tenant.
	Fetch(*wire.Piece) error
}

// Limits bound the work that one attempt leaves uncommitted.
type Limits struct {
	Time  time.Duration
	Bytes int64
}

// A Feeder gives one attempt its share of a stream.
type Feeder struct {
	stream  *Stream
	attempt uint32
	ending  *ending
	reader  input.Reader
	limits  Limits
	primed  chan struct{}

	taken  span.List
	latest *slice
	ended  bool // Run has returned for want of input
	early  bool // and that was by the ending
}

// Feeder returns the feeder of an attempt. The caller must call its Finish.
func (s *Stream) Feeder(attempt uint32, format input.Format, limits Limits) *Feeder {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &Feeder{stream: s, attempt: attempt, ending: s.ending(attempt), reader: input.Reader{Format: format}, limits: limits, primed: make(chan struct{})}
}

// Close ends the input after the records that have been taken.
func (f *Feeder) Close(reason string) {
	f.stream.mu.Lock()
	defer f.stream.mu.Unlock()
	f.ending.end(reason)
}

// Primed is closed once Run has taken some input, or knows that it will get none. A
// command that starts only then uses some up, even if it never reads.
func (f *Feeder) Primed() <-chan struct{} { return f.primed }

// Run writes records to c. It returns nil at the end of the attempt's input.
func (f *Feeder) Run(ctx context.Context, c Command) error {
	prime := sync.OnceFunc(func() { close(f.primed) })
	defer time.AfterFunc(f.limits.Time, func() { f.Close(fmt.Sprintf("it had %v of work to commit", f.limits.Time)) }).Stop()
	for appetite, total := int64(leastBite), int64(0); ; {
		b, err := f.stream.take(ctx, f.ending, appetite, &f.reader)
		if prime(); errors.Is(err, io.EOF) {
			f.ended = true
			select {
			case <-f.ending.ended:
				f.early = true
			default:
			}
			return nil
		} else if err != nil {
			return err
		}
		f.taken, f.latest = f.taken.Append(b.Span), b.from
		began := time.Now()
		switch from := b.from; {
		case from.err != nil:
			err = from.err
		case from.compressed() || f.stream.ByReference:
			piece := proto.CloneOf(from.piece)
			piece.Offset, piece.Length = b.Start+from.shift, b.Len()
			err = c.Fetch(piece)
		default:
			err = f.reader.Copy(c, from.file, b.Start+from.shift, b.End+from.shift)
		}
		if err != nil {
			return err
		}
		if !f.stream.ByReference {
			f.await(ctx, c, appetite)
		}
		if took := time.Since(began); took < biteTime/2 && b.Len() == appetite {
			appetite = min(2*appetite, mostBite)
		} else if took > 2*biteTime {
			appetite = max(appetite/2, leastBite)
		}
		if total += b.Len(); total >= f.limits.Bytes {
			f.Close("it had " + size.Format(f.limits.Bytes) + " of input to commit")
		}
	}
}

// await waits until c has no more than limit bytes to read. A pipe does that
// by itself only for bites of its own size.
func (f *Feeder) await(ctx context.Context, c Command, limit int64) {
	for began := time.Now(); c.Unread() > limit; {
		select {
		case <-time.After(min(max(time.Since(began)/4, 100*time.Microsecond), biteTime)):
		case <-f.ending.ended:
			return
		case <-ctx.Done():
			return
		}
	}
}

// Finish returns what the attempt has consumed, and a note if its input was cut
// short. Run must have returned. A command that has succeeded without waiting for
// the end of its input also consumes the rest of the slice that it was in, or a
// stage of such commands would need an attempt for every bite.
func (f *Feeder) Finish(succeeded bool) (consumed span.List, note string) {
	if succeeded && !f.ended && f.latest != nil {
		f.taken, note = f.taken.Append(f.stream.finish(f.latest)), "it exited before the end of its input, so the rest of its slice was skipped"
	}
	f.stream.mu.Lock()
	defer f.stream.mu.Unlock()
	if delete(f.stream.endings, f.attempt); f.early {
		note = "its input was closed early: " + f.ending.reason
	}
	return f.taken, note
}
