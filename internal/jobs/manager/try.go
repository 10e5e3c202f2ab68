package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/wire"
)

// A task that has been lost with this many nodes may be what brings them down, so
// further losses count as failures. Its output may be lost as often.
const maxLosses = 10

// Why a try may be called off while its job goes on.
var (
	errOvertaken = errors.New("another attempt at the task finished first")
	errUnneeded  = errors.New("no input is left for it")
	errInputLost = errors.New("its input was lost, and is being made again")
)

// A try is a request for a container, and then the attempt in it.
type try struct {
	stage       *stage
	index       int           // of its task; one that streams gets it with its container
	split       *record.Split // nil if it streams
	speculative bool
	losses      int // the nodes that it avoids
	ctx         context.Context
	cancel      context.CancelCauseFunc

	// These are set, under the driver's lock, once it has a container.
	grant    scheduler.Grant
	node     string
	began    time.Time
	conduit  *conduit
	number   uint32 // of its attempt, once that is journaled
	closing  bool   // it has been told that its input ends
	twinned  bool   // it has had a speculative twin
	claiming bool   // its attempt is the one to commit
	taken    span.Set
}

func (t *try) streams() bool { return t.split == nil }

// serve sees a try to its end.
func (d *driver) serve(t *try, pending *scheduler.Pending) {
	defer t.cancel(nil)
	grant, err := pending.Wait(t.ctx)
	var task *wire.Task
	if err == nil {
		d.change(func() { task = d.begin(t, grant) })
	} else if t.ctx.Err() != nil {
		err = nil
	}
	var e ending
	if task != nil {
		e, err = d.attempt(t, task)
	}
	// A preemption says nothing against the node, whose room is wanted at once.
	state := e.attempt.GetState()
	cool := e.result.GetMadeWay() || state == record.Attempt_EVICTED && !e.preempted || state == record.Attempt_LOST && !e.starved
	// After a success the room is kept until the next stage is in line. Otherwise it
	// would be lent to another queue, only to be preempted back.
	if cool || state != record.Attempt_SUCCEEDED {
		d.Scheduler.Release(grant, cool)
	}
	d.change(func() {
		d.fail(err)
		d.end(t, e)
	})
	d.Scheduler.Release(grant, false)
}

// begin returns the task for a try that has its container, or nil if it is not to run.
func (d *driver) begin(t *try, grant scheduler.Grant) *wire.Task {
	if t.ctx.Err() != nil || t.streams() && t.stage.source.declines(grant.Node) {
		return nil
	}
	t.grant, t.node, t.began = grant, grant.Node, time.Now()
	if t.streams() {
		d.attach(t)
	}
	return d.describe(t)
}

// claim settles, before it is journaled, whether an attempt's work is to count.
func (d *driver) claim(t *try, e ending) {
	s, a := t.stage, e.attempt
	// It may have finished with rows that are now being drawn anew.
	if a.State == record.Attempt_SUCCEEDED && s.SQL != nil && errors.Is(context.Cause(t.ctx), errInputLost) {
		a.State, a.Error, a.Counters = record.Attempt_LOST, errInputLost.Error(), nil
	}
	switch {
	case t.streams() && e.result != nil:
		var ok bool
		if t.taken, ok = s.source.pool.Take(t.conduit.holder, span.FromFlat(e.result.Spans)); !ok {
			a.State, a.Error = record.Attempt_FAILED, "its node reported input that it had not been given"
		}
	case s.claimed[t.index] && (a.State == record.Attempt_SUCCEEDED || a.State == record.Attempt_FAILED):
		a.State, a.Error = record.Attempt_CANCELLED, errOvertaken.Error()
	case a.State != record.Attempt_SUCCEEDED:
	default:
		s.claimed[t.index], t.claiming = true, true
		for _, twin := range s.byTask[t.index] {
			twin.cancel(errOvertaken)
		}
	}
}

// end forgets a try, and takes in its attempt if it had one.
func (d *driver) end(t *try, e ending) {
	s, a := t.stage, e.attempt
	d.tries--
	delete(s.tries, t)
	if t.streams() {
		d.detach(t, a)
	} else {
		if s.byTask[t.index] = slices.DeleteFunc(s.byTask[t.index], func(o *try) bool { return o == t }); len(s.byTask[t.index]) == 0 {
			delete(s.byTask, t.index)
		}
		if t.claiming {
			delete(s.claimed, t.index) // note sets it again, unless the commit was refused
		}
		if state := a.GetState(); state == record.Attempt_FAILED || state == record.Attempt_LOST && !e.starved {
			s.shunned[t.index] = append(s.shunned[t.index], a.Node)
		}
		if a == nil {
			d.graph.Interrupted(s.task(t.index))
		}
	}
	if a == nil {
		return
	}
	if d.note(t.number, a); e.result.GetFinal() && a.State == record.Attempt_FAILED {
		d.stop(errors.New(a.Error))
	}
	if length, group, ok := d.lengths.revise(s.index); ok {
		d.Scheduler.Revise(idOf(d.number), group, length)
	}
	if lost := e.result.GetLostInput(); lost != "" && d.ctx.Err() == nil {
		d.fail(d.redoLost(complaint{lost, a.Started}))
	}
}

// judge sets the state of an attempt that has given no result, for the reason err.
func (d *driver) judge(t *try, e *ending, err error) {
	var preempted preemption
	switch a, cause := e.attempt, context.Cause(t.ctx); {
	case d.ctx.Err() != nil:
		a.State = record.Attempt_CANCELLED
	case errors.Is(cause, errOvertaken):
		a.State, a.Error = record.Attempt_CANCELLED, cause.Error()
	case errors.Is(cause, errInputLost):
		a.State, a.Error, e.starved = record.Attempt_LOST, cause.Error(), true
	case errors.As(cause, &preempted):
		a.State, a.Error, e.preempted = record.Attempt_EVICTED, preempted.Error(), true
	case t.losses >= maxLosses:
		a.State, a.Error = record.Attempt_FAILED, wire.Text(fmt.Sprintf("its node was lost, yet again: %v", err))
	default:
		a.State, a.Error = record.Attempt_LOST, wire.Text(fmt.Sprintf("its node was lost: %v", err))
	}
}
