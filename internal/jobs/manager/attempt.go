package manager

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/wire"
)

// Logs are journaled, so that they outlive their node. Agents send less than this.
const (
	maxAttemptLog = 256 << 10
	maxJobLog     = 256 << 20
)

// attempt waits for a container, runs t in it and journals the outcome, which
// it returns. That is nil if ctx ended before an attempt began. The error is the
// journal's, which is written for as long as the term lasts.
func (r *run) attempt(term, ctx context.Context, t dag.Task, ask scheduler.Request) (*record.Attempt, error) {
	split := new(record.Split)
	err := r.Journal.View(func(v *journal.View) error {
		v.Get(record.Splits.Num(r.number).Num(uint64(t.Stage)).Num(uint64(t.Index)), split)
		return nil
	})
	if err != nil {
		return nil, err
	}
	ask.Near = split.Near
	grant, err := r.Scheduler.Acquire(ctx, ask)
	if ctx.Err() != nil && err != nil {
		return nil, nil
	} else if err != nil {
		return nil, err
	}

	a := &record.Attempt{Stage: uint32(t.Stage), Task: uint32(t.Index), Node: grant.Node, Started: time.Now().UnixNano()}
	var preempted preemption
	defer func() {
		// A preemption says nothing against the node, whose room is wanted at once.
		r.Scheduler.Release(grant, a.State == record.Attempt_EVICTED && preempted == "" || a.State == record.Attempt_LOST)
	}()
	var number uint32
	err = r.update(term, func(tx *journal.Tx, job *record.Job) error {
		if job.State == record.Job_QUEUED {
			job.State, job.Started = record.Job_RUNNING, a.Started
		}
		job.Attempts++
		job.Stages[t.Stage].Running++
		number = job.Attempts
		tx.Put(r.attemptKey(number), a)
		return nil
	})
	if err != nil {
		return nil, err
	}

	held, stopHeeding := r.heed(ctx, grant, number)
	last, err := r.dispatch(held, r.layout.describe(t, number, split), a)
	stopHeeding()
	if term.Err() != nil {
		return nil, nil // the next leader will find it running, and run it again
	}
	switch {
	case err == nil:
		adopt(a, last.Result)
	case ctx.Err() != nil:
		a.State = record.Attempt_CANCELLED
	case errors.As(context.Cause(held), &preempted):
		a.State, a.Error = record.Attempt_EVICTED, preempted.Error()
	case len(ask.Avoid) >= maxLosses:
		a.State, a.Error = record.Attempt_FAILED, wire.Text(fmt.Sprintf("its node was lost, yet again: %v", err))
	default:
		a.State, a.Error = record.Attempt_LOST, wire.Text(fmt.Sprintf("its node was lost: %v", err))
	}

	logged := a.LogBytes
	end := func(tx *journal.Tx, job *record.Job) error {
		a.LogBytes = logged
		r.appendLog(tx, job, number, a, last.GetLog())
		r.endAttempt(tx, job, number, a)
		if a.State == record.Attempt_SUCCEEDED {
			return r.layout.commit(tx, t, number)
		}
		return nil
	}
	// A commit that is refused fails the attempt, unless it is the term that has ended.
	if err = r.update(term, end); err != nil && a.State == record.Attempt_SUCCEEDED && term.Err() == nil {
		a.State, a.Error = record.Attempt_FAILED, wire.Text(err.Error())
		err = r.update(term, end)
	}
	return a, err
}

// A preemption is the reason why an attempt had to make way for another job.
type preemption string

func (p preemption) Error() string { return "preempted because " + string(p) }

// heed shows an attempt's notices of preemption until stop is called. The context
// ends, with a preemption as its cause, if the attempt is to be killed.
func (r *run) heed(ctx context.Context, g scheduler.Grant, number uint32) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	notices := r.Scheduler.Notices(g)
	var listener sync.WaitGroup
	listener.Go(func() {
		defer r.notices.Delete(number)
		for {
			select {
			case <-ctx.Done():
				return
			case n := <-notices:
				switch n.Kind {
				case scheduler.Warn:
					r.notices.Store(number, n)
				case scheduler.Spare:
					r.notices.Delete(number)
				case scheduler.Kill:
					cancel(preemption(n.Reason))
				}
			}
		}
	})
	return ctx, func() {
		cancel(nil)
		listener.Wait()
	}
}

// notice says when and why a running attempt is to be preempted, if it is.
func (r *run) notice(number uint32) string {
	stored, ok := r.notices.Load(number)
	if !ok {
		return ""
	}
	n := stored.(scheduler.Notice)
	return fmt.Sprintf("to be preempted in %v because %s", max(time.Until(n.Due), 0).Round(time.Second), n.Reason)
}

// dispatch has a's node run a task, journals its log as that comes, and returns
// the event with the result.
func (r *run) dispatch(ctx context.Context, task *wire.Task, a *record.Attempt) (*wire.TaskEvent, error) {
	session := r.Nodes.Session(a.Node)
	if session == nil {
		return nil, errors.New("it is not connected")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	task.Certificate, task.Key = r.credential.PEM()
	events, err := wire.NewTasksClient(session.Conn).Run(ctx, task)
	for err == nil {
		var e *wire.TaskEvent
		if e, err = events.Recv(); err != nil {
			break
		}
		if e.Result != nil {
			return e, nil
		}
		err = r.update(ctx, func(tx *journal.Tx, job *record.Job) error {
			r.appendLog(tx, job, task.Attempt, a, e.Log)
			tx.Put(r.attemptKey(task.Attempt), a)
			return nil
		})
	}
	return nil, err
}

func adopt(a *record.Attempt, result *wire.TaskResult) {
	a.Error, a.ExitStatus, a.BytesIn, a.BytesOut = result.Error, result.ExitStatus, result.BytesIn, result.BytesOut
	switch result.Outcome {
	case wire.TaskResult_SUCCEEDED:
		a.State = record.Attempt_SUCCEEDED
	case wire.TaskResult_EVICTED:
		a.State = record.Attempt_EVICTED
	default:
		a.State = record.Attempt_FAILED
		if tail := bytes.TrimSpace(result.StderrTail); len(tail) > 0 {
			a.Error += "; its standard error ends:\n" + wire.Text(string(tail))
		}
	}
}

func (r *run) appendLog(tx *journal.Tx, job *record.Job, number uint32, a *record.Attempt, text []byte) {
	text = text[:min(int64(len(text)), maxAttemptLog-a.LogBytes, maxJobLog-job.LogBytes)]
	if len(text) > 0 {
		tx.Put(record.Logs.Num(r.number).Num(uint64(number)).Num(uint64(a.LogBytes)), &record.Text{Text: text})
		a.LogBytes += int64(len(text))
		job.LogBytes += int64(len(text))
	}
}

func (r *run) endAttempt(tx *journal.Tx, job *record.Job, number uint32, a *record.Attempt) {
	a.Finished = time.Now().UnixNano()
	tx.Put(r.attemptKey(number), a)
	stage := job.Stages[a.Stage]
	stage.Running--
	switch a.State {
	case record.Attempt_SUCCEEDED:
		stage.Succeeded++
	case record.Attempt_EVICTED:
		stage.Evicted++
	case record.Attempt_FAILED, record.Attempt_LOST:
		stage.Failed++
	}
}

func (r *run) attemptKey(number uint32) record.Key {
	return record.Attempts.Num(r.number).Num(uint64(number))
}
