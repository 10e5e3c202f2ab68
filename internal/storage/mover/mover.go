// Package mover moves folders between subclusters while they are in use, and serves the
// operators' calls about mounts. Any router may see to any move: all that one has done is in
// the mount table's log, or among the copies at the target.
package mover

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
)

// maxMoves is how many one router sees to at once.
const maxMoves = 4

// A Mover takes moves from the log.
type Mover struct {
	Session *federation.Session
	// Stepped, if set, is called whenever one of its moves has come to another step.
	Stepped func(*record.Operation)
}

// Run sees to moves until ctx ends.
func (m *Mover) Run(ctx context.Context) error {
	s := m.Session
	var moving sync.WaitGroup
	defer moving.Wait()
	running, ended := map[uint64]context.CancelCauseFunc{}, make(chan uint64, maxMoves)
	for {
		news := s.News()
		for id, cancel := range running {
			if s.Table().Operation(id).GetHolder() != s.Name() {
				cancel(federation.ErrTaken)
			}
		}
		if s.Check() == nil {
			m.logDue(ctx)
		}
		for _, op := range s.Table().Operations {
			if len(running) == maxMoves || running[op.Id] != nil || !m.isFree(op) {
				continue
			}
			release := s.Hold(op.Id)
			if m.take(ctx, op) != nil {
				release()
				continue
			}
			ctx, cancel := context.WithCancelCause(ctx)
			running[op.Id] = cancel
			moving.Go(func() {
				(&move{Mover: m, id: op.Id}).run(ctx)
				release()
				ended <- op.Id
			})
		}
		select {
		case id := <-ended:
			running[id](nil)
			delete(running, id)
		case <-news:
		case <-ctx.Done():
			return nil
		}
	}
}

// isFree reports whether op is a move that may be taken now.
func (m *Mover) isFree(op *record.Operation) bool {
	s := m.Session
	return op.Kind == record.Operation_MOVE && op.Step <= record.Operation_COPYING && s.Orphaned(op) &&
		s.Table().Rival(op, record.Operation_COPYING) == nil && s.Check() == nil
}

// take makes the session the holder of a move. Its source is settled only now, since the
// moves before it may have changed that.
func (m *Mover) take(ctx context.Context, seen *record.Operation) error {
	s := m.Session
	if err := s.Sync(ctx); err != nil || seen.Holder != s.Name() && !s.Orphaned(seen) {
		return cmp.Or(err, federation.ErrTaken)
	}
	t, err := s.Edit(ctx, func(d *mount.Draft) error {
		op := d.Operation(seen.Id)
		if op == nil || op.Holder != seen.Holder || op.Step != seen.Step || d.Old.Rival(op, record.Operation_COPYING) != nil {
			return federation.ErrTaken
		}
		switch err := d.Old.Plan(op); {
		case errors.Is(err, fs.ErrExist): // it is there already
			d.End(op.Id, nil)
		case err != nil:
			d.End(op.Id, err)
		default:
			op.Step, op.Holder = record.Operation_COPYING, s.Name()
		}
		return nil
	})
	if err == nil && t.Operation(seen.Id) == nil {
		err = federation.ErrTaken
	}
	return err
}

// logDue has data follow its renames, a few at a time so that other moves find room.
func (m *Mover) logDue(ctx context.Context) {
	const atOnce = 4 * maxMoves
	if t := m.Session.Table(); len(t.Operations) >= atOnce || len(t.Due(time.Now())) == 0 {
		return
	}
	_, _ = m.Session.Edit(ctx, func(d *mount.Draft) (err error) { // the next heartbeat brings another try
		for _, op := range d.Old.Due(d.Now) {
			if len(d.Operations) < atOnce && err == nil {
				_, err = d.Log(op)
			}
		}
		return err
	})
}
