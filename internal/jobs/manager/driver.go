package manager

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
)

const (
	// maxTries bounds a job's tasks that are running or waiting for a container.
	maxTries = spec.MaxTasks
	// reviewInterval is how often a job looks for stragglers, threats and lost data.
	reviewInterval = time.Second
)

// A driver keeps a job's tasks running until none is left. Each try has a goroutine,
// which takes the lock to tell what has happened; advance then does what follows.
type driver struct {
	*run
	term  context.Context
	ctx   context.Context // ends when no try is to go on
	abort context.CancelFunc
	idle  chan struct{} // ready once no try is left
	parts sync.WaitGroup

	mu       sync.Mutex
	graph    *dag.Graph
	lengths  *lengths
	stages   []*stage
	tries    int
	enclosed int64     // the size of the files that are journaled, or may come to be
	err      error     // the journal's
	scanned  time.Time // for lost data
}

// A stage is what a driver knows of one.
type stage struct {
	spec.Stage
	index  int
	source *source // nil unless it streams its input
	shape  shape

	tries   map[*try]bool
	byTask  map[int][]*try   // of those, the ones that have a task
	shunned map[int][]string // by task, the nodes where it has failed or been lost
	claimed map[int]bool     // tasks of which an attempt is committed, or about to be
	commits map[int]commit
	redone  map[int]int // how often a task's output was lost
	latest  string      // the node of the last commit
}

// A commit is the attempt whose output is its task's.
type commit struct {
	attempt uint32
	node    string
	at      int64
}

func (s *stage) task(index int) dag.Task { return dag.Task{Stage: s.index, Index: index} }

// key returns the stage's key in a table whose keys start with job and stage.
func (d *driver) key(table record.Key, s *stage) record.Key {
	return table.Num(d.number).Num(uint64(s.index))
}

func (d *driver) loadStage(v *journal.View, index int, parsed spec.Stage, rec *record.Stage) *stage {
	s := &stage{
		Stage: parsed, index: index, tries: map[*try]bool{}, byTask: map[int][]*try{},
		shunned: map[int][]string{}, claimed: map[int]bool{}, commits: map[int]commit{}, redone: map[int]int{},
	}
	s.shape = d.loadShape(v, s, rec)
	if rec.Slice > 0 {
		s.source = d.loadSource(v, s, rec.Slice)
	}
	return s
}

// drive returns when no task is left, or all have stopped.
func (d *driver) drive(term context.Context) error {
	d.term, d.idle = term, make(chan struct{}, 1)
	d.ctx, d.abort = context.WithCancel(term)
	defer context.AfterFunc(d.stopped, d.abort)()
	review := time.NewTicker(reviewInterval)
	defer review.Stop()
	for d.change(func() {}); ; {
		select {
		case <-review.C:
			d.change(d.review)
		case <-d.idle:
			d.abort()
			d.parts.Wait()
			return d.err
		}
	}
}

// change applies f to the job's state, and does what follows from that.
func (d *driver) change(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f(); d.ctx.Err() == nil && d.stopped.Err() == nil {
		d.advance()
	}
	if d.tries == 0 {
		d.abort()
		select {
		case d.idle <- struct{}{}:
		default:
		}
	}
}

// fail ends the run for an error of the server's own. The caller has the lock.
func (d *driver) fail(err error) {
	if err != nil && d.err == nil {
		d.err = err
		d.abort()
	}
}

// advance asks for a container for everything that may run.
func (d *driver) advance() {
	finished := true
	for _, s := range d.stages {
		if s.shape.unsized && d.graph.Ready(s.index) {
			d.fail(d.size(s))
		}
		if s.source != nil {
			d.supply(s)
		}
		finished = finished && d.graph.Finished(s.index)
	}
	for d.tries < maxTries && d.err == nil {
		t, ok := d.graph.Next()
		if !ok {
			break
		}
		// A try that is still there will have the task handed out again if it fails.
		if s := d.stages[t.Stage]; len(s.byTask[t.Index]) == 0 {
			d.launchTask(s, t.Index, nil)
		}
	}
	if d.tries == 0 && !finished && d.err == nil {
		d.stop(errors.New("it has tasks left, but none that can run; this is a fault in Fallow"))
	}
}

func (d *driver) review() {
	if d.ctx.Err() != nil {
		return
	}
	for _, s := range d.stages {
		d.speculate(s)
		if s.source != nil {
			s.source.declined = false // another node may have room by now
			d.heedForecast(s)
		}
	}
	if d.dataAtRisk() {
		d.fail(d.redoLost())
	}
}

// launchTask puts a task in line, as the twin of a try that is running if one is given.
func (d *driver) launchTask(s *stage, index int, straggler *try) {
	t := &try{stage: s, index: index, split: new(record.Split), speculative: straggler != nil}
	d.fail(d.Journal.View(func(v *journal.View) error {
		v.Get(d.key(record.Splits, s).Num(uint64(index)), t.split)
		return nil
	}))
	req := scheduler.Request{Near: t.split.Near, Avoid: s.shunned[index]}
	req.Length, req.Group = d.lengths.of(s.task(index))
	switch {
	case straggler != nil:
		req.Avoid = append([]string{straggler.node}, req.Avoid...)
	case s.Edge == spec.OneToOne:
		req.Near = []string{d.stages[s.From[0]].commits[index].node}
	case len(s.From) > 0 && s.shape.tasks == 1:
		req.Near = []string{d.stages[s.From[0]].latest} // which has a copy, and a container to reuse
	}
	if d.launch(t, req) {
		s.byTask[index] = append(s.byTask[index], t)
	}
}

func (d *driver) launch(t *try, req scheduler.Request) bool {
	req.Job, req.Resources = idOf(d.number), t.stage.Resources
	pending, err := d.Scheduler.Submit(req)
	if d.fail(err); err != nil {
		return false
	}
	t.ctx, t.cancel = context.WithCancelCause(d.ctx)
	t.stage.tries[t], t.losses = true, len(req.Avoid)
	d.tries++
	d.parts.Go(func() { d.serve(t, pending) })
	return true
}

// note takes in an attempt that has ended, in this term or an earlier one.
func (d *driver) note(number uint32, a *record.Attempt) {
	s := d.stages[a.Stage]
	t := s.task(int(a.Task))
	d.lengths.note(t, a)
	switch {
	case a.State == record.Attempt_SUCCEEDED:
		if !d.graph.Has(t) {
			d.graph.Add(t)
		}
		d.graph.Succeeded(t)
		s.claimed[t.Index], s.commits[t.Index], s.latest = true, commit{number, a.Node, a.Finished}, a.Node
	case a.Streamed:
	case a.State == record.Attempt_FAILED && !a.Speculative:
		if failures, retry := d.graph.Failed(t); !retry {
			d.giveUp(a, failures)
		}
	default:
		d.graph.Interrupted(t)
	}
}

// giveUp fails the job for the last of so many failures.
func (d *driver) giveUp(a *record.Attempt, failures int) {
	times := ""
	if failures > 1 {
		times = fmt.Sprintf(" %d times, last", failures)
	}
	d.stop(fmt.Errorf("task %d of stage %q failed%s on %s: %s", a.Task, d.stages[a.Stage].Name, times, a.Node, a.Error))
}
