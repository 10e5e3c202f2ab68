package stream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/wire"
)

const sliceSize = 64 << 10

var unlimited = Limits{24 * time.Hour, 1 << 40}

// A disk takes 10 ms for each read of a file of numbered lines, and notes them.
type disk struct {
	text []byte
	fail error

	mu             sync.Mutex
	offsets        []int64
	active, widest int
}

func newDisk(slices int) *disk {
	d := new(disk)
	for i := 0; len(d.text) < slices*sliceSize; i++ {
		d.text = fmt.Appendf(d.text, "%099d\n", i)
	}
	return d
}

func (d *disk) ReadAt(p []byte, offset int64) (int, error) {
	d.mu.Lock()
	d.offsets, d.active, d.widest = append(d.offsets, offset), d.active+1, max(d.widest, d.active+1)
	d.mu.Unlock()
	time.Sleep(10 * time.Millisecond)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.active--; d.fail != nil {
		return 0, d.fail
	}
	return bytes.NewReader(d.text).ReadAt(p, offset)
}

// A server grants the disk's file in order, as far as it is asked.
type server struct {
	*Stream
	granted int64
	spared  chan span.List
}

func serve(t *testing.T, d *disk, disks *Disks) *server {
	s, news, size := &server{spared: make(chan span.List, 1)}, make(chan *wire.StreamNews, 100), int64(len(d.text))
	s.Stream = New(t.Context(), disks, Config{
		Slice: sliceSize, Send: func(n *wire.StreamNews) { news <- n },
		Open: func(context.Context, *wire.Piece) (input.File, error) {
			return input.File{ReaderAt: d, Size: size}, nil
		},
	})
	go func() {
		for n := range news {
			grant := new(wire.Slices)
			for want := n.GetWant().GetWeight(); want > 0 && s.granted < size; want -= sliceSize {
				piece := &wire.Piece{Offset: s.granted, Length: min(sliceSize, size-s.granted), FileSize: size}
				grant.Slices, s.granted = append(grant.Slices, &wire.Slice{Start: s.granted, Piece: piece}), s.granted+piece.Length
			}
			if n.GetSpare() != nil {
				s.spared <- span.FromFlat(n.GetSpare().Spans)
			} else if len(grant.Slices) > 0 || n.GetWant().Starving {
				s.Obey(&wire.StreamOrder{Order: &wire.StreamOrder_Grant{Grant: grant}})
			}
		}
	}()
	t.Cleanup(func() {
		s.Close()
		close(news)
	})
	return s
}

func oneDisk() *Disks { return &Disks{Count: 1, Of: func(uint64) string { return "disk" }} }

// A command takes its time over each byte.
type command struct {
	bytes.Buffer
	perByte time.Duration
	*Feeder
	err   error
	ended time.Time
}

func (c *command) Write(p []byte) (int, error) {
	time.Sleep(time.Duration(len(p)) * c.perByte)
	return c.Buffer.Write(p)
}

func (c *command) Unread() int64           { return 0 }
func (c *command) Fetch(*wire.Piece) error { return errors.ErrUnsupported }

func (s *server) start(t *testing.T, running *sync.WaitGroup, attempt uint32, perByte time.Duration, limits Limits) *command {
	c := &command{perByte: perByte, Feeder: s.Feeder(attempt, input.Format{}, limits)}
	running.Go(func() {
		c.err = c.Run(t.Context(), c)
		c.ended = time.Now()
	})
	return c
}

func TestSharesFollowSpeedsAndTheDiskReadsInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDisk(40)
		s := serve(t, d, oneDisk())
		var running sync.WaitGroup
		fast, slow := s.start(t, &running, 1, 2*time.Microsecond, unlimited), s.start(t, &running, 2, 8*time.Microsecond, unlimited)
		running.Wait()

		if lines := slices.Sorted(strings.Lines(fast.String() + slow.String())); errors.Join(fast.err, slow.err) != nil || strings.Join(lines, "") != string(d.text) {
			t.Fatalf("got %d lines, and the errors %v and %v", len(lines), fast.err, slow.err)
		}
		if ratio := float64(fast.Len()) / float64(slow.Len()); ratio < 3.5 || ratio > 4.5 || fast.ended.Sub(slow.ended).Abs() > 2*biteTime {
			t.Errorf("the faster got %.1f times as much, and they ended %v apart", ratio, fast.ended.Sub(slow.ended))
		}
		a, _ := fast.Finish(true)
		b, note := slow.Finish(true)
		if all := slices.Concat(a, b); all.Len() != int64(len(d.text)) || len(all.Set()) != 1 || note != "" {
			t.Errorf("they consumed %v, with the note %q", all.Set(), note)
		}
		if !slices.IsSorted(d.offsets) || len(d.offsets) != 41 || d.widest != 1 {
			t.Errorf("the disk had up to %d reads at once, at %v", d.widest, d.offsets)
		}
	})
}

func TestJobsTakeTurnsAtADisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, disks := newDisk(10), oneDisk()
		var running sync.WaitGroup
		for range 3 {
			serve(t, d, disks).start(t, &running, 1, 0, unlimited)
		}
		if running.Wait(); d.widest != 1 || len(d.offsets) != 33 || len(disks.last) > 0 {
			t.Errorf("the disk had %d reads, up to %d at once, and has %d lines left", len(d.offsets), d.widest, len(disks.last))
		}
	})
}

func TestSlowCommandHoldsLittleAndSparesTheRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDisk(100)
		s := serve(t, d, oneDisk())
		var running sync.WaitGroup
		c := s.start(t, &running, 1, time.Millisecond, unlimited)
		time.Sleep(time.Second)
		synctest.Wait()
		if len(d.offsets) != leastSlices {
			t.Errorf("%d slices were read ahead", len(d.offsets))
		}
		s.Obey(&wire.StreamOrder{Order: &wire.StreamOrder_Recall{Recall: new(wire.Empty)}})
		half := int64(leastSlices*sliceSize-leastBite) / 2
		if spared, want := (<-s.spared).Set(), (span.Set{{Start: leastBite + half, End: leastSlices * sliceSize}}); !slices.Equal(spared, want) {
			t.Errorf("it spared %v, want %v", spared, want)
		}

		s.Obey(&wire.StreamOrder{Order: &wire.StreamOrder_Close{Close: &wire.CloseAttempt{Attempt: 1, Reason: "why not"}}})
		running.Wait()
		if consumed, note := c.Finish(true); c.err != nil || consumed.Len() != leastBite || c.Len() != 4100 || !strings.HasSuffix(note, "why not") {
			t.Errorf("it got %d bytes for %v, with the note %q and the error %v", c.Len(), consumed, note, c.err)
		}
	})
}

func TestUncommittedWorkIsBounded(t *testing.T) {
	for want, limits := range map[string]Limits{"1s of work": {time.Second, 1 << 40}, "100 KiB of input": {time.Hour, 100 << 10}} {
		synctest.Test(t, func(t *testing.T) {
			var running sync.WaitGroup
			c := serve(t, newDisk(100), oneDisk()).start(t, &running, 1, 10*time.Microsecond, limits)
			running.Wait()
			if _, note := c.Finish(true); c.err != nil || !strings.Contains(note, want) || c.Len() < 90_000 || c.Len() > 110_000 {
				t.Errorf("it got %d bytes, with the note %q and the error %v", c.Len(), note, c.err)
			}
		})
	}
}

func TestInputThatBreaksOffHasNoEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running sync.WaitGroup
		bad := newDisk(10)
		bad.fail = io.ErrNoProgress
		unread := serve(t, bad, oneDisk()).start(t, &running, 1, 0, unlimited)
		s := serve(t, newDisk(10), oneDisk())
		cut := s.start(t, &running, 1, time.Millisecond, unlimited)
		time.Sleep(time.Second)
		s.Close()
		running.Wait()
		if blamed, _ := unread.Finish(false); !errors.Is(unread.err, bad.fail) || blamed.Len() != sliceSize || !errors.Is(cut.err, ErrClosed) {
			t.Errorf("got the errors %v, for %v, and %v", unread.err, blamed, cut.err)
		}
	})
}
