package federation

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// An operation is a two-phase commit whose coordinator's log is the table. Freezing is the
// first phase: after it, what the parties say in a rehearsal stays true. Switching is the
// commit. A holder changes nothing but the table, and that only while the table names it,
// so one that has been given up for dead can do no harm.

// ErrTaken stops a member that no longer holds an operation.
var ErrTaken = fault.Newf(fault.ErrUnavailable, "the operation has been cancelled, or taken over by another router")

// Operate carries out an operation other than a move for ctx's caller. If it overlaps
// another, it fails with fault.ErrMoving.
func (s *Session) Operate(ctx context.Context, op *record.Operation) error {
	op.User, op.Holder = auth.Caller(ctx).Name, s.name
	op.Call, _ = rpc.CallID(ctx)
	if err := s.Sync(ctx); err != nil {
		return err
	}
	// Only the latest table shows how far an earlier try has got.
	if rpc.Doubted(ctx) {
		if done, err := s.Recall(ctx, new(wire.Empty)); done || err != nil {
			return err
		}
	}
	// What its caller may not do must not hold up others even for a moment.
	if err := s.Table().Plan(op); err != nil {
		return err
	}
	if rival := s.Table().Rival(op, record.Operation_FROZEN); rival != nil {
		return mount.Waiting(rival)
	}
	if _, err := s.Rehearse(ctx, op); err != nil {
		return err
	}

	// A sweep must not find it in the table before it is held.
	release := func() {}
	defer func() { release() }()
	_, err := s.Edit(ctx, func(d *mount.Draft) error {
		if err := d.Old.Plan(op); err != nil {
			return err
		}
		logged, err := d.Log(op)
		if err == nil {
			err = d.Freeze(logged)
			op.Id, op.Frozen = logged.Id, logged.Frozen
			release()
			release = s.Hold(op.Id)
		}
		return err
	})
	if err != nil {
		return err
	}
	s.Announce(op, record.Operation_FROZEN)
	ways, err := s.Rehearse(ctx, op)
	if err == nil {
		err = s.Step(ctx, op.Id, func(d *mount.Draft, op *record.Operation) error { return d.Switch(op, ways) })
	}
	if err != nil {
		_ = s.undo(context.WithoutCancel(ctx), op.Id, err) // or else a sweep will
		return err
	}
	s.Announce(op, record.Operation_SWITCHED)
	return s.Finish(ctx, op.Id)
}

// Hold keeps sweeps from an operation that the session holds, until release is called.
func (s *Session) Hold(id uint64) (release func()) {
	claim := new(int)
	s.busy.Store(claim, id)
	return func() { s.busy.Delete(claim) }
}

func (s *Session) holding(id uint64) (held bool) {
	s.busy.Range(func(_, other any) bool {
		held = other == id
		return !held
	})
	return held
}

// Step changes an operation that the session holds.
func (s *Session) Step(ctx context.Context, id uint64, change func(*mount.Draft, *record.Operation) error) error {
	_, err := s.Edit(ctx, func(d *mount.Draft) error {
		if op := d.Operation(id); op.GetHolder() == s.name {
			return change(d, op)
		}
		return ErrTaken
	})
	return err
}

func (s *Session) undo(ctx context.Context, id uint64, cause error) error {
	return s.Step(ctx, id, func(d *mount.Draft, op *record.Operation) error {
		if op.Step < record.Operation_SWITCHED {
			d.End(id, cause)
		}
		return nil
	})
}

// Rehearse asks each party whether ctx's caller may have op done, and returns the ways
// that the table will then need.
func (s *Session) Rehearse(ctx context.Context, op *record.Operation) (ways map[string]*record.Inode, err error) {
	r := &wire.Rehearsal{Operation: op}
	for i := 0; i < len(op.Parties) && err == nil; i++ {
		r, err = wire.NewSubclusterClient(s.Relay(op.Parties[i])).Rehearse(ctx, r)
	}
	return r.GetWays(), err
}

// Finish sees an operation that has been switched to its end.
func (s *Session) Finish(ctx context.Context, id uint64) error {
	for {
		op := s.Table().Operation(id)
		if op == nil {
			return nil
		}
		next, err := s.AwaitStep(ctx, op)
		if err != nil {
			return err
		}
		err = s.Step(ctx, id, func(d *mount.Draft, op *record.Operation) error {
			d.Advance(op, next)
			return nil
		})
		if err != nil && s.Table().Operation(id) != nil {
			return err
		}
		s.Announce(op, next)
	}
}

// Announce logs that an operation has come to a step.
func (s *Session) Announce(op *record.Operation, step record.Operation_Step) {
	news := strings.ToLower(op.Kind.String() + " is " + step.String())
	if op.Kind == record.Operation_MOVE {
		s.Log.Info(news, "move", op.Id, "path", op.Paths[0], "from", op.Source, "to", op.Mount.Subclusters[0])
	} else {
		s.Log.Info(news, "operation", op.Id, "paths", op.Paths, "user", op.User)
	}
}

// AwaitStep returns the step after that of an operation that has been switched, once it may be taken.
func (s *Session) AwaitStep(ctx context.Context, op *record.Operation) (record.Operation_Step, error) {
	// A party that has been removed from the federation is not waited for.
	among := func(name string) []string {
		return slices.DeleteFunc([]string{name}, func(name string) bool { return !slices.Contains(op.Parties, name) })
	}
	switch {
	case op.Kind != record.Operation_MOVE:
		return record.Operation_DONE, s.Await(ctx, op.Switched, op.Parties...)
	case op.Step == record.Operation_THAWED:
		return record.Operation_DELETING, s.AwaitRouters(ctx, op.Switched)
	case op.Step == record.Operation_DELETING:
		return record.Operation_DONE, s.Await(ctx, op.Deleting, among(op.Source)...)
	}
	// No write may be made at the target while a read can still come from the source. That is
	// over once either the source or every router knows, so one that is down holds up nobody.
	err := s.Await(ctx, op.Switched, op.Mount.Subclusters[0])
	if err == nil && s.Await(ctx, op.Switched, among(op.Source)...) != nil {
		err = s.AwaitRouters(ctx, op.Switched)
	}
	return record.Operation_THAWED, err
}

// Orphaned reports whether nobody sees to op.
func (s *Session) Orphaned(op *record.Operation) bool {
	if op.Holder == s.name {
		return !s.holding(op.Id)
	}
	return !slices.ContainsFunc(s.Members(), func(m *record.Member) bool { return m.Name == op.Holder })
}

// sweep finishes or undoes the operations that their holders have left. A move that has yet
// to be switched is only thawed, for a router to go on with.
func (s *Session) sweep(ctx context.Context) {
	var finishing sync.WaitGroup
	defer finishing.Wait()
	for ctx.Err() == nil {
		for _, op := range s.Table().Operations {
			if op.Step < record.Operation_FROZEN && op.Kind == record.Operation_MOVE || !s.Orphaned(op) || s.Check() != nil {
				continue
			}
			release := s.Hold(op.Id)
			if s.takeOver(ctx, op) != nil {
				release()
				continue
			}
			finishing.Go(func() {
				defer release()
				for wait := new(backoff.Backoff); s.Table().Operation(op.Id).GetHolder() == s.name; {
					if s.Finish(ctx, op.Id) == nil || !wait.Wait(ctx) {
						return
					}
				}
			})
		}
		select {
		case <-time.After(s.Timeout / 10):
		case <-ctx.Done():
		}
	}
}

func (s *Session) takeOver(ctx context.Context, seen *record.Operation) error {
	// A holder's heartbeat is there before its operation, but the two are learned apart.
	if err := s.Sync(ctx); err != nil || seen.Holder != s.name && !s.Orphaned(seen) {
		return cmp.Or(err, ErrTaken)
	}
	_, err := s.Edit(ctx, func(d *mount.Draft) error {
		switch op := d.Operation(seen.Id); {
		case op == nil || op.Holder != seen.Holder || op.Step != seen.Step:
			return ErrTaken
		case op.Step >= record.Operation_SWITCHED:
			op.Holder = s.name
		case op.Kind == record.Operation_MOVE:
			op.Holder = ""
			d.Thaw(op)
		default:
			d.End(op.Id, ErrTaken)
		}
		return nil
	})
	return err
}
