// Package scrub reads all of a node's replicas once in a period, so that damage
// to data that nobody reads is found while other copies are still sound.
package scrub

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/blockstore"
)

const (
	// A round is paced to take half of the period, which leaves the rest for the
	// times when the node is busy or off. These bound its bytes a second.
	minRate = 1 << 20
	maxRate = 32 << 20
	// step is what is read between two looks at whether the node is busy.
	step = 1 << 20
	// seekCost is what each replica counts for beyond its bytes.
	seekCost = 64 << 10
	// batchSize bounds the part of the store's list that is held for long.
	batchSize = 1 << 14

	busyWait     = time.Second
	saveInterval = time.Minute
)

// A Scrubber checks the replicas of one store.
type Scrubber struct {
	Store  *blockstore.Store
	Period time.Duration
	// Busy reports whether the tenant needs the node.
	Busy func() bool
	// Save keeps a position for the next Run.
	Save func(Position) error
	Log  *slog.Logger
}

// A Position says how far a round has come. The zero value is before the first.
type Position struct {
	Began time.Time `json:"began"`
	// The round has yet to check the blocks from Next up to but not including End.
	Next uint64 `json:"next"`
	End  uint64 `json:"end"`
}

// Run scrubs from a position on, until ctx ends.
func (s *Scrubber) Run(ctx context.Context, at Position) {
	if now := time.Now(); at.Began.After(now) {
		at.Began = now // the clock has been set back
	}
	for s.finish(ctx, &at) && sleep(ctx, time.Until(at.Began.Add(s.Period))) {
		// Newer blocks wait for the next round, so that this one has an end.
		at = Position{Began: time.Now()}
		if all := s.Store.List(); len(all) > 0 {
			at.End = all[len(all)-1].ID + 1
		}
	}
}

// finish does the rest of a round, and reports whether ctx let it.
func (s *Scrubber) finish(ctx context.Context, at *Position) bool {
	if at.Next >= at.End {
		return true
	}
	defer func() { s.save(*at) }()
	saved := time.Now()
	for {
		batch, rate := s.plan(*at)
		if len(batch) == 0 {
			at.Next = at.End
			if took := time.Since(at.Began); took > s.Period {
				s.Log.Warn("checking every replica took longer than its period", "took", took.Round(time.Second), "period", s.Period)
			}
			return true
		}
		for _, r := range batch {
			if !s.check(ctx, r, rate) {
				return false
			}
			if at.Next = r.ID + 1; time.Since(saved) >= saveInterval {
				s.save(*at)
				saved = time.Now()
			}
		}
	}
}

// plan returns the next replicas to check, and at how many bytes a second.
func (s *Scrubber) plan(at Position) (batch []blockstore.Replica, rate float64) {
	all := s.Store.List()
	var total float64
	for _, r := range all {
		total += float64(r.Length + seekCost)
	}
	due := slices.DeleteFunc(all, func(r blockstore.Replica) bool { return r.ID < at.Next || r.ID >= at.End || r.Damaged })
	return slices.Clone(due[:min(len(due), batchSize)]), min(max(2*total/s.Period.Seconds(), minRate), maxRate)
}

// check reads a replica, and reports whether ctx let it. The store itself marks
// what it finds damaged.
func (s *Scrubber) check(ctx context.Context, r blockstore.Replica, rate float64) bool {
	for offset, extra := int64(0), int64(seekCost); ; extra = 0 {
		n := min(step, r.Length-offset)
		if !sleep(ctx, time.Duration(float64(n+extra)/rate*float64(time.Second))) {
			return false
		}
		for s.Busy() {
			if !sleep(ctx, busyWait) {
				return false
			}
		}
		switch err := s.Store.Read(io.Discard, r.ID, 0, offset, n); {
		case errors.Is(err, fault.ErrUnavailable):
			continue // the process is short of something for now
		case errors.Is(err, fault.ErrCorrupt):
			s.Log.Warn("scrubbing found a damaged replica", "error", err)
			return true
		case err != nil:
			return true // it has been deleted or cut short since it was listed
		}
		if offset += n; offset == r.Length {
			return true
		}
	}
}

func (s *Scrubber) save(at Position) {
	if err := s.Save(at); err != nil {
		s.Log.Warn("cannot note how far scrubbing has come; a restart will repeat some", "error", err)
	}
}

// sleep reports whether ctx has outlasted d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
