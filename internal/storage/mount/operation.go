package mount

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
)

const (
	maxOperations = 256
	maxPast       = 128
	maxError      = 1000 // bytes
	// settleFor is how long data stays behind after a rename. It is often renamed again or
	// removed at once.
	settleFor = 5 * time.Second
	// retryAfter is how long it stays after a move has failed.
	retryAfter = 5 * time.Minute
)

// Rival returns an operation that keeps op from going on to a step, or nil. Those that
// overlap take turns, which is also why no two renames can make a cycle. But a move
// that is only copying holds up just mounts and other moves, and one that is left to clear
// its source, which may be down, just those and what concerns that.
func (t *Table) Rival(op *record.Operation, step record.Operation_Step) *record.Operation {
	for _, other := range t.Operations {
		switch {
		case other.Id == op.Id || !slices.ContainsFunc(op.Paths, func(p string) bool { return touches(other, p) }):
		case other.Step >= record.Operation_THAWED && op.Mount == nil && op.Kind != record.Operation_UNMOUNT && !slices.Contains(op.Parties, other.Source):
		case other.Step >= record.Operation_FROZEN:
			return other
		case op.Kind == record.Operation_MOUNT || op.Kind == record.Operation_UNMOUNT:
			return other
		case step == record.Operation_COPYING && other.Id < op.Id:
			return other
		}
	}
	return nil
}

func touches(op *record.Operation, p string) bool {
	return slices.ContainsFunc(op.Paths, func(q string) bool { return overlap(p, q) })
}

// Waiting is the error for a change that op holds up.
func Waiting(op *record.Operation) error {
	if op.Kind == record.Operation_MOVE {
		return fault.Newf(fault.ErrMoving, "%s is being moved to the subcluster %s, and takes no changes for now", op.Paths[0], op.Mount.Subclusters[0])
	}
	return fault.Newf(fault.ErrMoving, "%s is being changed in several subclusters at once", strings.Join(op.Paths, " and "))
}

// Log adds a copy of op to the log, and returns it.
func (d *Draft) Log(op *record.Operation) (*record.Operation, error) {
	shrinks := op.Kind == record.Operation_UNMOUNT || op.Kind == record.Operation_REMOVE || op.Mount.GetOrigin() == record.Mount_RENAME
	if len(d.Operations) >= maxOperations {
		return nil, fault.Newf(fault.ErrUnavailable, "%d moves and changes of mounts are under way, which is the limit", maxOperations)
	} else if proto.Size(d.Federation) > fullSize && !shrinks {
		return nil, errFull
	}
	op = proto.CloneOf(op)
	d.LastOperation++
	op.Id, op.Started, d.Operations = d.LastOperation, d.Now.UnixNano(), append(d.Operations, op)
	return op, nil
}

// Freeze has op's parties accept no changes to its paths, unless it has a rival.
func (d *Draft) Freeze(op *record.Operation) error {
	if rival := d.Old.Rival(op, record.Operation_FROZEN); rival != nil {
		return Waiting(rival)
	}
	op.Step, op.Frozen, op.PausedAt = record.Operation_FROZEN, d.Version, d.Now.UnixNano()
	return nil
}

// Thaw takes a move back to copying, if it is frozen.
func (d *Draft) Thaw(op *record.Operation) {
	if op.Step == record.Operation_FROZEN {
		op.Step = record.Operation_COPYING
		d.resume(op)
	}
}

func (d *Draft) resume(op *record.Operation) {
	op.Paused, op.PausedAt = op.Paused+max(d.Now.UnixNano()-op.PausedAt, 0), 0
}

// Advance takes an operation that has been switched to a later step, unless it is there.
func (d *Draft) Advance(op *record.Operation, step record.Operation_Step) {
	if op.Step >= step {
		return
	}
	switch op.Step, op.Error = step, ""; step {
	case record.Operation_THAWED:
		d.resume(op)
	case record.Operation_DELETING:
		op.Deleting = d.Version
	default:
		d.End(op.Id, nil)
	}
}

// Switch changes the mounts as op has it. ways are those that its rehearsal has gathered.
func (d *Draft) Switch(op *record.Operation, ways map[string]*record.Inode) error {
	// Operations on other paths may have ruled it out since it was frozen.
	if err := d.Old.Plan(proto.CloneOf(op)); err != nil {
		return err
	}
	op.Step, op.Switched = record.Operation_SWITCHED, d.Version
	p, to := op.Paths[0], op.Paths[len(op.Paths)-1]
	switch op.Kind {
	case record.Operation_MOUNT:
		d.put(op.Mount)
	case record.Operation_MOVE:
		m := proto.CloneOf(op.Mount)
		if old := d.Old.At(p); old != nil {
			m.Origin = min(m.Origin, old.Origin) // whichever is meant to last longer
		}
		if source, err := d.Subcluster(op.Source); err == nil {
			source.Departure = d.Version
		}
		d.put(m)
	case record.Operation_UNMOUNT:
		d.drop(p)
	case record.Operation_REMOVE:
		d.Mounts = slices.DeleteFunc(d.Mounts, func(m *record.Mount) bool { return Within(m.Path, p) })
	case record.Operation_RENAME:
		d.rename(p, to)
		fallthrough
	case record.Operation_RESTORE:
		d.put(&record.Mount{Path: to, Subclusters: []string{op.Source}, Origin: record.Mount_RENAME, Due: d.Now.Add(settleFor).UnixNano()})
	}
	maps.Copy(d.Ways, ways)
	d.tidy(op)
	return nil
}

func (d *Draft) put(m *record.Mount) {
	d.drop(m.Path)
	d.Mounts = append(d.Mounts, proto.CloneOf(m))
}

func (d *Draft) drop(p string) {
	d.Mounts = slices.DeleteFunc(d.Mounts, func(m *record.Mount) bool { return m.Path == p })
}

// rename has the mounts beneath from follow it.
func (d *Draft) rename(from, to string) {
	d.drop(from)
	for _, m := range d.Mounts {
		if Within(m.Path, from) {
			m.Path = to + m.Path[len(from):]
		}
	}
	for p, way := range d.Old.Ways {
		if Within(p, from) {
			d.Ways[to+p[len(from):]] = way
		}
	}
}

// tidy drops the mounts that op has made needless, and the moves of what is gone.
func (d *Draft) tidy(op *record.Operation) {
	d.sort()
	now := New(d.Federation)
	d.Mounts = slices.DeleteFunc(slices.Clone(d.Mounts), func(m *record.Mount) bool {
		return m.Origin == record.Mount_RENAME && Within(m.Path, op.Paths[len(op.Paths)-1]) && now.Host(m.Path) == now.Home(m.Path)
	})
	if op.Kind != record.Operation_RENAME && op.Kind != record.Operation_REMOVE {
		return
	}
	for _, move := range slices.Clone(d.Operations) {
		if move != op && move.Step < record.Operation_SWITCHED && slices.ContainsFunc(op.Paths, func(p string) bool { return Within(move.Paths[0], p) }) {
			d.End(move.Id, fmt.Errorf("%s has been renamed, replaced or removed", move.Paths[0]))
		}
	}
}

// Note records why op waits or has failed.
func Note(op *record.Operation, cause error) {
	if op.Error = ""; cause != nil {
		op.Error = strings.ToValidUTF8(cause.Error()[:min(len(cause.Error()), maxError)], "")
	}
}

// End takes an operation out of the log, if it is there. Unless it has been switched that
// undoes it, for the given cause.
func (d *Draft) End(id uint64, cause error) {
	op := d.Operation(id)
	d.Operations = slices.DeleteFunc(d.Operations, func(o *record.Operation) bool { return o == op })
	if op == nil || op.Kind != record.Operation_MOVE {
		return
	}
	Note(op, cause)
	if op.Step, op.Holder, op.Finished = record.Operation_DONE, "", d.Now.UnixNano(); cause != nil {
		op.Step = record.Operation_UNDONE
		for _, m := range d.Mounts {
			if m.Path == op.Paths[0] && m.Origin == record.Mount_RENAME {
				m.Due = max(m.Due, d.Now.Add(retryAfter).UnixNano())
			}
		}
	}
	d.Past = append(d.Past[max(len(d.Past)+1-maxPast, 0):], op)
	if op.Mount.Origin == record.Mount_REBALANCER && cause != nil {
		for _, later := range slices.Clone(d.Operations) {
			if later.Step == record.Operation_QUEUED && later.Mount.GetOrigin() == record.Mount_REBALANCER {
				d.End(later.Id, errPlanBroken)
			}
		}
	}
	if op.Mount.Origin != record.Mount_RENAME {
		d.DropNeedless()
	}
}

var errPlanBroken = errors.New("an earlier move of the same plan has been undone")

// DropNeedless drops the rebalancer's mounts that only say what the folder above them does,
// unless that is about to move.
func (d *Draft) DropNeedless() {
	d.sort()
	now := New(d.Federation)
	d.Mounts = slices.DeleteFunc(slices.Clone(d.Mounts), func(m *record.Mount) bool {
		return m.Origin == record.Mount_REBALANCER && now.Host(m.Path) == now.Home(m.Path) &&
			!slices.ContainsFunc(d.Operations, func(op *record.Operation) bool { return touches(op, m.Path) })
	})
}

// Due returns the moves that would have data follow its renames, and are not in the log yet.
func (t *Table) Due(now time.Time) (moves []*record.Operation) {
	for _, m := range t.Mounts {
		if m.Origin != record.Mount_RENAME || m.Due > now.UnixNano() {
			continue
		}
		// What it lies in may be about to move too.
		if outer := t.above(path.Dir(m.Path)); outer.GetOrigin() == record.Mount_RENAME {
			continue
		}
		op := NewMove(m.Path, t.Host(m.Path), record.Mount_RENAME)
		if !slices.ContainsFunc(t.Operations, func(o *record.Operation) bool { return touches(o, m.Path) }) && t.Plan(op) == nil {
			moves = append(moves, op)
		}
	}
	return moves
}

// NewMove returns an operation that moves p to a subcluster.
func NewMove(p, subcluster string, origin record.Mount_Origin) *record.Operation {
	return &record.Operation{Paths: []string{p}, Mount: &record.Mount{Path: p, Subclusters: []string{subcluster}, Origin: origin}}
}
