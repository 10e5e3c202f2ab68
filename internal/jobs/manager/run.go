package manager

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/wire"
)

// A run takes one job from the journal to its end.
type run struct {
	*Manager
	number    uint64
	owner     string
	ownPaths  bool
	ended     chan struct{}
	dismissed atomic.Bool // its credential is no longer good

	// stopped ends, with the reason, when the job can no longer succeed.
	stopped context.Context
	stop    context.CancelCauseFunc

	// Set by load.
	layout     *layout
	credential *auth.Credential

	publishing atomic.Pointer[string] // what it waits for, once its tasks are done
	notices    sync.Map               // from the number of a running attempt to its notice of preemption

	changeMu sync.Mutex
	changed  chan struct{} // closed and replaced when the job's record changes
}

func newRun(m *Manager, number uint64, owner string) *run {
	r := &run{Manager: m, number: number, owner: owner, ended: make(chan struct{}), changed: make(chan struct{})}
	r.stopped, r.stop = context.WithCancelCause(context.Background())
	return r
}

// execute takes the job to its end, unless the term ends first.
func (r *run) execute(term context.Context) error {
	defer r.stop(nil)
	d := &driver{run: r}
	entry, err := d.load(term)
	if err == nil {
		err = r.awaitStart(term)
	}
	if err != nil {
		return err
	}
	if r.stopped.Err() == nil {
		r.Scheduler.AddJob(entry)
		err = d.drive(term)
		r.Scheduler.RemoveJob(idOf(r.number))
	}
	if err != nil || term.Err() != nil {
		return err
	}

	return r.conclude(term, d.lengths)
}

// specOf returns a recorded job's spec, with the stages that it runs, and its text.
func specOf(v *journal.View, number uint64, job *record.Job) (*spec.Job, *record.Spec, error) {
	text := new(record.Spec)
	v.Get(record.Specs.Num(number), text)
	parsed, err := parseSpec(text)
	if err != nil {
		return nil, nil, err
	}
	if slot := job.Timing.GetSlot(); slot != 0 {
		parsed.Bind(timeOf(slot))
	}
	if plan := new(record.Plan); v.Get(record.Plans.Num(number), plan) {
		parsed.Adopt(plan)
	}
	return parsed, text, nil
}

// load rebuilds the job's progress from the journal, and returns what the
// scheduler needs to know.
func (d *driver) load(ctx context.Context) (entry scheduler.Job, err error) {
	var orphans []uint32
	err = d.Journal.View(func(v *journal.View) error {
		job, last := new(record.Job), new(record.LastRun)
		v.Get(record.Jobs.Num(d.number), job)
		v.Get(lastRunKey(job), last)
		parsed, text, err := specOf(v, d.number, job)
		if err != nil {
			d.stop(err)
			return nil
		}
		d.layout = newLayout(v, d.Files, d.number, parsed, job)
		d.layout.ship(text.Shipped)
		d.layout.copyTo = text.CopyTo

		stages := make([]dag.Stage, len(parsed.Stages))
		for i, s := range parsed.Stages {
			rec := job.Stages[i]
			stages[i] = dag.Stage{Tasks: int(rec.Tasks), Needs: s.Needs(), Retries: s.Retries, Resources: s.Resources, Open: rec.Slice > 0 || rec.Unsized}
		}
		d.graph, d.lengths = dag.New(stages), newLengths(parsed.Stages, last)
		for i, s := range parsed.Stages {
			d.stages = append(d.stages, d.loadStage(v, i, s, job.Stages[i]))
		}
		for _, file := range journal.Scan[record.Text](v, record.Enclosed.Num(d.number)) {
			d.enclosed += int64(len(file.Text))
		}
		prefix := record.Attempts.Num(d.number)
		for key, a := range journal.Scan[record.Attempt](v, prefix) {
			if number := uint32(key.NumAfter(prefix)); a.State == record.Attempt_RUNNING {
				orphans = append(orphans, number)
			} else {
				d.note(number, a)
			}
		}

		entry = scheduler.Job{
			ID: idOf(d.number), LastRun: time.Duration(last.Duration), Peak: d.graph.Peak(), Queue: queueOf(job), Priority: int(job.Priority),
		}
		d.credential, err = d.Authority.Issue(d.layout.owner)
		return err
	})
	if err != nil || len(orphans) == 0 {
		return entry, err
	}
	return entry, d.update(ctx, func(tx *journal.Tx, job *record.Job) error {
		for _, number := range orphans {
			a := new(record.Attempt)
			tx.Get(d.attemptKey(number), a)
			a.State, a.Error = record.Attempt_LOST, "the server restarted while it ran"
			d.endAttempt(tx, job, number, a)
		}
		return nil
	})
}

// finish ends the job. If there is no cause for failure, it publishes the outputs in
// the same step, unless that has been done, and remembers the lengths.
func (r *run) finish(ctx context.Context, lengths *lengths, spared []*record.Table, cause error) error {
	return r.update(ctx, func(tx *journal.Tx, job *record.Job) error {
		job.Finished = time.Now().UnixNano()
		switch made := job.Publication == record.Job_MADE && r.layout != nil; {
		case job.Dismissed && !made:
			job.State, job.Error = record.Job_CANCELLED, "its owner was removed, or had all credentials revoked"
		case cause == nil && !made:
			l := r.layout
			if err := cmp.Or(l.mark(tx), r.makeHere(tx, directory.WithRights(tx.View, l.owner), l.spec.Plan, l.changes(), spared)); err != nil {
				return err
			}
			fallthrough
		case made:
			job.State, job.CoreSeconds = record.Job_SUCCEEDED, lengths.coreSeconds()
			rememberRun(tx, lastRunKey(job), &record.LastRun{Job: r.number, Duration: max(job.Finished-job.Started, 1), Stages: lengths.means()}, maxLastRuns)
		case errors.Is(cause, errCancelled):
			job.State = record.Job_CANCELLED
		default:
			job.State, job.Error = record.Job_FAILED, wire.Text(cause.Error())
		}
		for _, table := range []record.Key{record.Splits, record.Inputs, record.Samples, record.Bounds} {
			deleteAll(tx, table.Num(r.number))
		}
		deleteAll(tx, enclosedEdges(r.number))
		countEnded(tx)
		tx.OnCommit(func() {
			r.recordRun(job)
			r.retire(r.number)
			close(r.ended)
			r.Logger.Info("job ended", "job", idOf(r.number), "name", job.Name, "state", jobState(job.State))
		})
		text := new(record.Spec)
		tx.Get(record.Specs.Num(r.number), text)
		return errors.Join(r.tidy(tx, job), r.release(tx, text.Lodging), r.leaveSchedule(tx, job))
	})
}

// tidy removes what an ended job has stored, but for any answers.
func (r *run) tidy(tx *journal.Tx, job *record.Job) (err error) {
	if job.State != record.Job_SUCCEEDED {
		deleteAll(tx, enclosedAnswers(r.number))
		return r.Files.Remove(tx, r.Files.Home(r.number))
	}
	if !r.layout.storesAnswers(tx.View, r.layout.spec.Plan) {
		return r.Files.Remove(tx, r.Files.Home(r.number))
	}
	tx.Put(record.Answers.Num(r.number), &record.Number{Value: uint64(job.Finished)})
	for stage := range job.Stages {
		for _, k := range r.layout.sinks(stage) {
			if !k.answer {
				err = errors.Join(err, r.Files.Remove(tx, k.dir))
			}
		}
	}
	return err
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
