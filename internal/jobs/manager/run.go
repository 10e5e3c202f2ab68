package manager

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxInFlight bounds a job's tasks that are running or waiting for a container.
	maxInFlight = spec.MaxTasks
	// A task that has been lost with this many nodes may be what brings them
	// down, so further losses count as failures.
	maxLosses = 10
)

// A run drives one job that has not ended.
type run struct {
	*Manager
	number uint64
	ended  chan struct{}

	// stopped ends, with the reason, when the job can no longer succeed.
	stopped context.Context
	stop    context.CancelCauseFunc

	// Set by load.
	layout     *layout
	graph      *dag.Graph
	lengths    *lengths
	credential *auth.Credential

	notices sync.Map // from the number of a running attempt to its notice of preemption

	changeMu sync.Mutex
	changed  chan struct{} // closed and replaced when the job's record changes
}

func newRun(m *Manager, number uint64) *run {
	r := &run{Manager: m, number: number, ended: make(chan struct{}), changed: make(chan struct{})}
	r.stopped, r.stop = context.WithCancelCause(context.Background())
	return r
}

// execute takes the job to its end, unless the term ends first.
func (r *run) execute(term context.Context) error {
	defer r.stop(nil)
	entry, err := r.load(term)
	if err != nil {
		return err
	}
	if r.stopped.Err() == nil {
		r.Scheduler.AddJob(entry)
		err = r.runTasks(term)
		r.Scheduler.RemoveJob(idOf(r.number))
	}
	if err != nil || term.Err() != nil {
		return err
	}

	cause := context.Cause(r.stopped)
	if cause == nil {
		if cause = r.finish(term, nil); cause == nil || term.Err() != nil {
			return nil
		}
	}
	return r.finish(term, cause)
}

// load rebuilds the job's progress from the journal, and returns what the
// scheduler needs to know. Attempts that were running ended with their server.
func (r *run) load(ctx context.Context) (entry scheduler.Job, err error) {
	err = r.update(ctx, func(tx *journal.Tx, job *record.Job) error {
		var text record.Spec
		tx.Get(record.Specs.Num(r.number), &text)
		parsed, err := spec.Parse(text.File, text.Text)
		if err != nil {
			r.stop(err)
			return nil
		}
		r.layout = newLayout(r.Files, r.number, parsed, job)

		stages := make([]dag.Stage, len(parsed.Stages))
		for i, s := range parsed.Stages {
			stages[i] = dag.Stage{Tasks: r.layout.tasks[i], Needs: slices.Concat(s.From, s.After), Retries: s.Retries, Resources: s.Resources}
		}
		last := new(record.LastRun)
		tx.Get(lastRunKey(job), last)
		r.graph, r.lengths = dag.New(stages), newLengths(parsed.Stages, last)
		prefix := record.Attempts.Num(r.number)
		for key, a := range journal.Scan[record.Attempt](tx.View, prefix) {
			if a.State == record.Attempt_RUNNING {
				a.State, a.Error = record.Attempt_LOST, "the server restarted while it ran"
				r.endAttempt(tx, job, uint32(key.NumAfter(prefix)), a)
			}
			r.note(a)
		}

		entry = scheduler.Job{
			ID: idOf(r.number), LastRun: time.Duration(last.Duration), Peak: r.graph.Peak(), Queue: queueOf(job), Priority: int(job.Priority),
		}
		r.credential, err = r.Authority.Issue(r.layout.owner)
		return err
	})
	return entry, err
}

// note tells the graph how an attempt ended.
func (r *run) note(a *record.Attempt) {
	t := dag.Task{Stage: int(a.Stage), Index: int(a.Task)}
	r.lengths.note(t, a)
	switch a.State {
	case record.Attempt_SUCCEEDED:
		r.graph.Succeeded(t)
	case record.Attempt_FAILED:
		if failures, retry := r.graph.Failed(t); !retry {
			times := ""
			if failures > 1 {
				times = fmt.Sprintf(" %d times, last", failures)
			}
			r.stop(fmt.Errorf("task %d of stage %q failed%s on %s: %s", t.Index, r.layout.spec.Stages[t.Stage].Name, times, a.Node, a.Error))
		}
	default:
		r.graph.Interrupted(t)
	}
}

// runTasks returns when no task is left, or all have stopped.
func (r *run) runTasks(term context.Context) error {
	ctx, cancel := context.WithCancel(term)
	defer cancel()
	defer context.AfterFunc(r.stopped, cancel)()

	outcomes := make(chan outcome)
	shunned := map[dag.Task][]string{} // nodes where a task has failed or been lost
	var failure error
	var o outcome
	for inFlight := 0; ; inFlight-- {
		for inFlight < maxInFlight && ctx.Err() == nil && r.stopped.Err() == nil {
			t, ok := r.graph.Next()
			if !ok {
				break
			}
			req, err := r.ask(t, shunned[t])
			if err != nil {
				failure = err
				cancel()
				break
			}
			inFlight++
			go func() { outcomes <- r.serve(term, ctx, req) }()
		}
		// Only now that the next stage is in line. Otherwise the room would be lent
		// to another queue, only to be preempted back.
		if o.grant.Ticket != 0 {
			r.Scheduler.Release(o.grant, false)
		}
		if inFlight == 0 {
			return failure
		}
		switch o = <-outcomes; {
		case o.err != nil:
			failure = o.err
			cancel()
		case o.attempt != nil:
			if a := o.attempt; a.State == record.Attempt_FAILED || a.State == record.Attempt_LOST {
				t := dag.Task{Stage: int(a.Stage), Index: int(a.Task)}
				shunned[t] = append(shunned[t], a.Node)
			}
			r.note(o.attempt)
			if length, group, ok := r.lengths.revise(int(o.attempt.Stage)); ok {
				r.Scheduler.Revise(idOf(r.number), group, length)
			}
		}
	}
}

// finish ends the job, and if there is no cause for failure, publishes its
// outputs in the same step.
func (r *run) finish(ctx context.Context, cause error) error {
	return r.update(ctx, func(tx *journal.Tx, job *record.Job) error {
		job.Finished = time.Now().UnixNano()
		switch {
		case cause == nil:
			if err := r.layout.publish(tx); err != nil {
				return err
			}
			job.State, job.CoreSeconds = record.Job_SUCCEEDED, r.lengths.coreSeconds()
			rememberRun(tx, lastRunKey(job), &record.LastRun{Job: r.number, Duration: max(job.Finished-job.Started, 1), Stages: r.lengths.means()}, maxLastRuns)
		case errors.Is(cause, errCancelled):
			job.State = record.Job_CANCELLED
		default:
			job.State, job.Error = record.Job_FAILED, wire.Text(cause.Error())
		}
		deleteAll(tx, record.Splits.Num(r.number))
		if tx.Next("ended job") > maxEnded {
			forgetOldest(tx)
		}
		tx.OnCommit(func() {
			r.recordRun(job)
			r.retire(r.number)
			close(r.ended)
			r.Logger.Info("job ended", "job", idOf(r.number), "name", job.Name, "state", jobState(job.State))
		})
		return r.Files.RemoveHome(tx, r.number)
	})
}

// update is a transaction that changes the job's record.
func (r *run) update(ctx context.Context, fn func(*journal.Tx, *record.Job) error) error {
	return r.Journal.Update(ctx, func(tx *journal.Tx) error {
		job := new(record.Job)
		if !tx.Get(record.Jobs.Num(r.number), job) {
			return fmt.Errorf("%s has no record", idOf(r.number))
		}
		if err := fn(tx, job); err != nil {
			return err
		}
		job.Version++
		tx.Put(record.Jobs.Num(r.number), job)
		tx.OnCommit(func() {
			r.changeMu.Lock()
			defer r.changeMu.Unlock()
			close(r.changed)
			r.changed = make(chan struct{})
		})
		return nil
	})
}

// nextChange is closed when the job's record next changes.
func (r *run) nextChange() <-chan struct{} {
	r.changeMu.Lock()
	defer r.changeMu.Unlock()
	return r.changed
}
