package manager

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// Logs are journaled, so that they outlive their node. Agents send less than this.
const (
	maxAttemptLog = 256 << 10
	maxJobLog     = 256 << 20
)

// An ending is how a try has ended.
type ending struct {
	attempt   *record.Attempt  // nil if none began, or the term has ended
	result    *wire.TaskResult // nil if the node gave none
	preempted bool
	starved   bool // of input that was lost
}

// attempt runs a task in t's container and journals the result, for as long as the
// term lasts.
func (d *driver) attempt(t *try, task *wire.Task) (e ending, err error) {
	a := &record.Attempt{
		Stage: uint32(t.stage.index), Task: uint32(t.index), Node: t.node, Started: t.began.UnixNano(), Streamed: t.streams(), Speculative: t.speculative,
	}
	if err := d.update(d.term, func(tx *journal.Tx, job *record.Job) error {
		d.saveShape(tx, job, t.stage)
		task.Attempt = d.startAttempt(tx, job, a)
		return nil
	}); err != nil {
		return ending{}, err
	}
	task.Sinks = d.layout.sinksOf(t.stage.index, task.Attempt)
	d.mu.Lock()
	t.number = task.Attempt
	room := d.allowEnclosing(t, task.Sinks)
	d.mu.Unlock()

	stopHeeding := d.heed(t)
	last, err := d.dispatch(t, task, a)
	if stopHeeding(); d.term.Err() != nil {
		return ending{}, nil //nolint:nilerr // the next leader will find it running, and run it again
	}
	if e = (ending{attempt: a, result: last.GetResult()}); err == nil {
		e.adopt()
	} else {
		d.judge(t, &e, err)
	}
	d.mu.Lock()
	d.claim(t, e)
	d.enclosed += enclosedSize(e.result.GetStored()) - room
	d.mu.Unlock()

	logged := a.LogBytes
	end := func(tx *journal.Tx, job *record.Job) error {
		if a.State == record.Attempt_SUCCEEDED {
			if err := d.commit(tx, job, t, e); err != nil {
				return err
			}
		}
		a.LogBytes = logged
		d.appendLog(tx, job, t.number, a, last.GetLog())
		d.endAttempt(tx, job, t.number, a)
		return nil
	}
	// A commit that is refused fails the attempt, unless it is the term that has ended.
	if err = d.update(d.term, end); err != nil && a.State == record.Attempt_SUCCEEDED && d.term.Err() == nil {
		a.State, a.Error = record.Attempt_FAILED, wire.Text(err.Error())
		err = d.update(d.term, end)
	}
	return e, err
}

// dispatch has t's node run a task, journals its log as that comes, and returns
// the event with the result.
func (d *driver) dispatch(t *try, task *wire.Task, a *record.Attempt) (*wire.TaskEvent, error) {
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	if c := t.conduit; c != nil {
		defer context.AfterFunc(c.ctx, cancel)()
		select {
		case <-c.opened:
		case <-ctx.Done():
			return nil, errors.Join(context.Cause(c.ctx), context.Cause(t.ctx))
		}
	}
	node, err := d.tasksOf(t.node)
	if err != nil {
		return nil, err
	}
	task.Certificate, task.Key = d.credential.PEM()
	events, err := node.Run(ctx, task)
	for err == nil {
		var e *wire.TaskEvent
		if e, err = events.Recv(); err != nil {
			break
		}
		if e.Result != nil {
			return e, nil
		}
		err = d.update(ctx, func(tx *journal.Tx, job *record.Job) error {
			d.appendLog(tx, job, task.Attempt, a, e.Log)
			tx.Put(d.attemptKey(task.Attempt), a)
			return nil
		})
	}
	if c := t.conduit; c != nil && c.ctx.Err() != nil {
		err = context.Cause(c.ctx)
	}
	return nil, err
}

func (m *Manager) tasksOf(node string) (wire.TasksClient, error) {
	session := m.Nodes.Session(node)
	if session == nil {
		return nil, errors.New("it is not connected")
	}
	return wire.NewTasksClient(session.Conn), nil
}

// adopt copies the result to the attempt.
func (e *ending) adopt() {
	a, result := e.attempt, e.result
	a.Error, a.ExitStatus, a.BytesIn, a.BytesOut, a.Note = result.Error, result.ExitStatus, result.BytesIn, result.BytesOut, result.Note
	switch {
	case result.Outcome == wire.TaskResult_SUCCEEDED:
		a.State, a.Counters = record.Attempt_SUCCEEDED, result.Counters
	case result.Outcome == wire.TaskResult_EVICTED:
		a.State = record.Attempt_EVICTED
	case result.LostInput != "":
		a.State, a.Error, e.starved = record.Attempt_LOST, errInputLost.Error()+": "+a.Error, true
	default:
		a.State = record.Attempt_FAILED
		if tail := bytes.TrimSpace(result.StderrTail); len(tail) > 0 {
			a.Error += "; its standard error ends:\n" + wire.Text(string(tail))
		}
	}
}

// commit makes an attempt's output its task's, and with that the input that it has
// consumed and what it has counted.
func (d *driver) commit(tx *journal.Tx, job *record.Job, t *try, e ending) error {
	s := t.stage
	for i, k := range d.layout.sinks(s.index) {
		var enclosed []byte
		if i < len(e.result.Stored) {
			enclosed = e.result.Stored[i].Enclosed
		}
		if err := d.commitSink(tx, k, t, enclosed); err != nil {
			return fmt.Errorf("commit %s: %w", k.attempt(t.number), err)
		}
	}
	consumed := span.FromFlat(t.split.GetSpans())
	if t.streams() {
		consumed = span.FromFlat(e.result.Spans)
		tx.Put(d.key(record.Splits, s).Num(uint64(t.index)), &record.Split{Spans: e.result.Spans})
	}
	job.Stages[s.index].StreamedBytes += consumed.Len()
	d.saveSamples(tx, job, t, e.result.Stored)
	d.count(tx, s, e.attempt.Counters, +1)
	return nil
}

// count adds an attempt's counters to its stage's, or takes them away.
func (d *driver) count(tx *journal.Tx, s *stage, counters map[string]int64, sign int64) {
	if len(counters) == 0 {
		return
	}
	totals := new(record.Counts)
	if tx.Get(d.key(record.Totals, s), totals); totals.Counts == nil {
		totals.Counts = map[string]int64{}
	}
	for _, name := range slices.Sorted(maps.Keys(counters)) {
		if _, known := totals.Counts[name]; known || len(totals.Counts) < wire.MaxCounters {
			totals.Counts[name] += sign * counters[name]
		}
	}
	tx.Put(d.key(record.Totals, s), totals)
}

func (r *run) appendLog(tx *journal.Tx, job *record.Job, number uint32, a *record.Attempt, text []byte) {
	text = text[:min(int64(len(text)), maxAttemptLog-a.LogBytes, maxJobLog-job.LogBytes)]
	if len(text) > 0 {
		tx.Put(record.Logs.Num(r.number).Num(uint64(number)).Num(uint64(a.LogBytes)), &record.Text{Text: text})
		a.LogBytes += int64(len(text))
		job.LogBytes += int64(len(text))
	}
}

func (r *run) startAttempt(tx *journal.Tx, job *record.Job, a *record.Attempt) (number uint32) {
	if job.State == record.Job_QUEUED {
		job.State, job.Started = record.Job_RUNNING, a.Started
	}
	job.Attempts++
	job.Stages[a.Stage].Running++
	recount(job.Stages[a.Stage])
	tx.Put(r.attemptKey(job.Attempts), a)
	return job.Attempts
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
	recount(stage)
}

// recount keeps the tasks of a stage that streams above its successes until it is done.
func recount(s *record.Stage) {
	if s.StreamedBytes < s.InputBytes {
		s.Tasks = max(s.Tasks, s.Succeeded+max(s.Running, 1))
	} else if s.Slice > 0 {
		s.Tasks = s.Succeeded + s.Running
	}
}

func (r *run) attemptKey(number uint32) record.Key {
	return record.Attempts.Num(r.number).Num(uint64(number))
}
