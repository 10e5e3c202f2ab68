package manager

import (
	"bytes"
	"context"
	"errors"
	"fmt"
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

// A request is a task that is in line for a container.
type request struct {
	*scheduler.Pending
	task  dag.Task
	split *record.Split
	avoid []string
}

// An outcome is the end of a request.
type outcome struct {
	attempt *record.Attempt // nil if none began
	grant   scheduler.Grant // still held, if the attempt succeeded
	err     error           // the journal's
}

// ask puts a task in line.
func (r *run) ask(t dag.Task, avoid []string) (req request, err error) {
	req = request{task: t, split: new(record.Split), avoid: avoid}
	err = r.Journal.View(func(v *journal.View) error {
		v.Get(record.Splits.Num(r.number).Num(uint64(t.Stage)).Num(uint64(t.Index)), req.split)
		return nil
	})
	if err != nil {
		return req, err
	}
	length, group := r.lengths.of(t)
	req.Pending, err = r.Scheduler.Submit(scheduler.Request{
		Job: idOf(r.number), Resources: r.layout.spec.Stages[t.Stage].Resources, Near: req.split.Near, Avoid: avoid, Length: length, Group: group,
	})
	return req, err
}

// serve waits for a request's container, unless ctx ends first, and makes an
// attempt in it.
func (r *run) serve(term, ctx context.Context, req request) outcome {
	grant, err := req.Wait(ctx)
	if err != nil && ctx.Err() != nil {
		return outcome{}
	} else if err != nil {
		return outcome{err: err}
	}
	a, preempted, err := r.attempt(term, ctx, req, grant)
	state := a.GetState()
	if state == record.Attempt_SUCCEEDED {
		return outcome{a, grant, err}
	}
	// A preemption says nothing against the node, whose room is wanted at once.
	r.Scheduler.Release(grant, state == record.Attempt_EVICTED && preempted == "" || state == record.Attempt_LOST)
	return outcome{attempt: a, err: err}
}

// attempt runs a task in a container and journals the result, for as long as the
// term lasts.
func (r *run) attempt(term, ctx context.Context, req request, grant scheduler.Grant) (a *record.Attempt, preempted preemption, err error) {
	t := req.task
	a = &record.Attempt{Stage: uint32(t.Stage), Task: uint32(t.Index), Node: grant.Node, Started: time.Now().UnixNano()}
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
		return nil, "", err
	}

	held, stopHeeding := r.heed(ctx, grant, number)
	last, err := r.dispatch(held, r.layout.describe(t, number, req.split), a)
	stopHeeding()
	if term.Err() != nil {
		return nil, "", nil // the next leader will find it running, and run it again
	}
	switch {
	case err == nil:
		adopt(a, last.Result)
	case ctx.Err() != nil:
		a.State = record.Attempt_CANCELLED
	case errors.As(context.Cause(held), &preempted):
		a.State, a.Error = record.Attempt_EVICTED, preempted.Error()
	case len(req.avoid) >= maxLosses:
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
	return a, preempted, err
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
