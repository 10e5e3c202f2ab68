package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxRecopies is how often what has changed is copied again while writes go on.
	maxRecopies = 3
	// awayLimit is how long a move waits for a subcluster that is down before it is undone.
	awayLimit = 10 * time.Minute
	// A move gives up if it has held up writes for longer than leastPause, and a second for
	// each of these that it had to copy or put in place meanwhile.
	leastPause     = time.Minute
	bytesPerSecond = 4 << 20
	itemsPerSecond = 200
	// repairWait is how long copies that were stored on too few nodes have to be mended,
	// before they are made again.
	repairWait = 20 * time.Second
)

// A move is one that the session holds.
type move struct {
	*Mover
	id uint64
}

func (m *move) op() *record.Operation {
	return cmp.Or(m.Session.Table().Operation(m.id), &record.Operation{Step: record.Operation_UNDONE})
}

// run returns when the move has ended, or is another's.
func (m *move) run(ctx context.Context) {
	ctx = federation.AsAdmin(ctx)
	m.announce()
	var failing time.Time
	for wait := new(backoff.Backoff); ctx.Err() == nil; {
		op := m.op()
		if op.Holder != m.Session.Name() {
			return
		}
		err := m.advance(ctx, op)
		if err == nil {
			failing = time.Time{}
			continue
		} else if failing.IsZero() {
			failing, wait = time.Now(), new(backoff.Backoff)
		}
		// Whatever is amiss, writers need not wait for it. If even this fails, the next round does it.
		_ = m.step(ctx, func(d *mount.Draft, op *record.Operation) error {
			mount.Note(op, err)
			switch {
			case op.Step >= record.Operation_SWITCHED:
			case errors.Is(err, fault.ErrUnavailable) && time.Since(failing) < awayLimit:
				d.Thaw(op)
			default:
				d.Thaw(op)
				d.End(m.id, err)
			}
			return nil
		})
		if m.op().Step == record.Operation_UNDONE && ctx.Err() == nil {
			m.Session.Log.Warn("move is undone", "move", op.Id, "path", op.Paths[0], "error", err)
		} else if op.Step == record.Operation_DELETING {
			return // a sweep waits for the source, so that other moves need not
		}
		wait.Wait(ctx)
	}
}

func (m *move) step(ctx context.Context, change func(*mount.Draft, *record.Operation) error) error {
	before := m.op().Step
	err := m.Session.Step(ctx, m.id, change)
	if m.op().Step != before {
		m.announce()
	}
	return err
}

func (m *move) announce() {
	if op := m.op(); op.Id != 0 {
		if m.Session.Announce(op, op.Step); m.Stepped != nil {
			m.Stepped(op)
		}
	}
}

// advance takes the move to its next step.
func (m *move) advance(ctx context.Context, op *record.Operation) error {
	switch op.Step {
	case record.Operation_COPYING:
		return m.copyAndFreeze(ctx, op)
	case record.Operation_FROZEN:
		return m.compareAndSwitch(ctx, op)
	}
	next, err := m.Session.AwaitStep(ctx, op)
	if err != nil {
		return err
	}
	return m.step(ctx, func(d *mount.Draft, op *record.Operation) error {
		d.Advance(op, next)
		return nil
	})
}

func (m *move) copyAndFreeze(ctx context.Context, op *record.Operation) error {
	if op.Job != "" { // an earlier holder's, or one whose end was not seen
		m.cancelJob(ctx, op)
	}
	c, err := m.compare(ctx, op)
	if err == nil {
		err = m.copy(ctx, op, c)
	}
	if err != nil {
		return err
	}
	for wait := new(backoff.Backoff); ; {
		err := m.step(ctx, func(d *mount.Draft, op *record.Operation) error {
			op.Files, op.Bytes, op.Job, op.Error = c.files, c.bytes, "", ""
			return d.Freeze(op)
		})
		if !errors.Is(err, fault.ErrMoving) || !wait.Wait(ctx) {
			return err
		}
	}
}

func (m *move) compareAndSwitch(ctx context.Context, op *record.Operation) error {
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	limit, began := leastPause+time.Duration(op.Files/itemsPerSecond)*time.Second, time.Now()
	overdue := time.AfterFunc(limit, func() {
		giveUp(fmt.Errorf("it has held up writes for %v; are the target's nodes busy?", time.Since(began).Round(time.Second)))
	})
	defer overdue.Stop()
	watching.Go(func() { giveUp(m.watchParties(ctx, op)) })

	ways, err := m.Session.Rehearse(ctx, op)
	if err != nil {
		return err
	}
	c, err := m.compare(ctx, op)
	if err != nil {
		return err
	}
	if len(c.missing) > 0 && op.Copies < maxRecopies {
		return m.step(ctx, func(d *mount.Draft, op *record.Operation) error {
			op.Copies++
			d.Thaw(op)
			return nil
		})
	}
	overdue.Reset(limit + time.Duration(c.missingBytes()/bytesPerSecond+int64(len(c.missing))/itemsPerSecond)*time.Second - time.Since(began))
	for tries := 0; len(c.missing) > 0; tries++ {
		if tries == 2 {
			return fault.Newf(fault.ErrNoSpace, "the subcluster %s cannot store all of it on as many nodes as it is meant to be", target(op))
		} else if err := m.copy(ctx, op, c); err != nil {
			return err
		} else if c, err = m.compare(ctx, op); err != nil {
			return err
		}
	}
	if err := m.assemble(ctx, op, c.items); err != nil {
		return err
	}
	return m.step(ctx, func(d *mount.Draft, now *record.Operation) error {
		if now.Step != record.Operation_FROZEN || now.Frozen != op.Frozen {
			return federation.ErrTaken
		}
		now.Files, now.Bytes, now.Job = c.files, c.bytes, ""
		return d.Switch(now, ways)
	})
}

// watchParties returns when a party seems to hang, so that the other's writers need not wait.
func (m *move) watchParties(ctx context.Context, op *record.Operation) error {
	for {
		select {
		case <-time.After(m.Session.Timeout / 10):
		case <-ctx.Done():
			return nil
		}
		if err := m.Session.Await(ctx, op.Frozen, op.Parties...); err != nil {
			return err
		}
	}
}

func target(op *record.Operation) string { return op.Mount.Subclusters[0] }

func (m *move) subcluster(name string) wire.SubclusterClient {
	return wire.NewSubclusterClient(m.Session.Conn(name))
}

func (m *move) ref() *wire.MoveRef {
	return &wire.MoveRef{Id: m.id, Version: m.Session.Table().Version}
}

// assemble has the target put the tree together.
func (m *move) assemble(ctx context.Context, op *record.Operation, items []*wire.Item) error {
	for len(items) > 0 {
		n := pageOf(items)
		req := &wire.AssembleRequest{Move: &wire.MoveRef{Id: m.id, Version: op.Frozen}, Items: items[:n]}
		for wait := new(backoff.Backoff); ; {
			if _, err := m.subcluster(target(op)).Assemble(ctx, req); err == nil {
				break
			} else if !errors.Is(err, fault.ErrMoving) || !wait.Wait(ctx) {
				return cmp.Or(context.Cause(ctx), err)
			}
		}
		items = items[n:]
	}
	return nil
}

// pageOf returns how many of the items one transaction takes. Its size and the blocks that it
// hands over are bounded too.
func pageOf(items []*wire.Item) (n int) {
	const pageItems, pageBlocks, pageBytes = 500, 20_000, 4 << 20
	for blocks, bytes := int64(0), 0; n < min(len(items), pageItems) && blocks < pageBlocks && bytes < pageBytes; n++ {
		bytes += proto.Size(items[n])
		blocks += items[n].Inode.Size / max(items[n].Inode.BlockSize, 1)
	}
	return n
}
