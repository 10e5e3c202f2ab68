package schedule

import (
	"slices"
	"strconv"
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/scheduler"
)

type job struct {
	arrival
	id      string
	graph   *dag.Graph
	lengths [][]time.Duration
	left    int // tasks
	began   time.Duration
	ran     scheduler.Run
	done    []tally // by stage

	committed map[dag.Task]time.Duration // of the tasks that have been closed
}

type tally struct {
	tasks int
	total time.Duration
}

type attempt struct {
	job     *job
	task    dag.Task
	grant   scheduler.Grant
	started time.Duration
	serial  uint64 // orders those that start at one time
	ended   bool

	streamed bool // it can be closed
	closing  bool // it has stopped working
	evicted  bool
}

func (a *attempt) length() time.Duration { return a.job.lengths[a.task.Stage][a.task.Index] }

// left is the work that no earlier attempt has committed.
func (a *attempt) left() time.Duration { return a.length() - a.job.committed[a.task] }

func (a *attempt) coreSeconds(d time.Duration) float64 {
	return d.Seconds() * float64(a.grant.Resources.MilliCores) / 1000
}

// expect has the jobs arrive, each in its time.
func (c *cluster) expect(arrivals []arrival) {
	if len(arrivals) == 0 {
		return
	}
	c.at(arrivals[0].at, func() {
		a := arrivals[0]
		j := &job{
			arrival: a, id: strconv.Itoa(len(arrivals)), graph: dag.New(a.shape.Stages),
			lengths: a.lengths(), began: -1, done: make([]tally, len(a.shape.Stages)),
			committed: map[dag.Task]time.Duration{},
		}
		for _, stage := range a.shape.Stages {
			j.left += stage.Tasks
		}
		spec := scheduler.Job{ID: j.id, Peak: j.graph.Peak()}
		if last := c.lastRuns[a.shape]; last != nil {
			spec.LastRun = last.ran.Took
		}
		c.core.AddJob(spec)
		c.active[j] = true
		c.ask(j, 0)
		c.expect(arrivals[1:])
	})
}

// ask requests containers for j's tasks that are ready, which are known to take
// at least the given time.
func (c *cluster) ask(j *job, atLeast time.Duration) {
	for t, ok := j.graph.Next(); ok; t, ok = j.graph.Next() {
		a := &attempt{job: j, task: t, streamed: c.CloseEarly && len(j.shape.Stages[t.Stage].Needs) == 0}
		length := c.estimate(j, t.Stage)
		if c.clairvoyant {
			length = a.left()
		}
		if length = max(length, atLeast); a.streamed && (length == 0 || length > closeAfter) {
			length = closeAfter + closeCost
		}
		ticket, err := c.core.Submit(scheduler.Request{Job: j.id, Resources: j.shape.Stages[t.Stage].Resources, Length: length})
		if err != nil {
			c.err = err
		}
		c.waiting[ticket] = a
	}
}

// estimate is the job manager's guess at a task's length: the mean of its stage
// in this run, or else in the last.
func (c *cluster) estimate(j *job, stage int) time.Duration {
	for _, run := range []*job{j, c.lastRuns[j.shape]} {
		if run != nil && run.done[stage].tasks > 0 {
			return run.done[stage].total / time.Duration(run.done[stage].tasks)
		}
	}
	return 0
}

func (c *cluster) start(g scheduler.Grant) {
	a, n := c.waiting[g.Ticket], c.nodes[g.Node]
	delete(c.waiting, g.Ticket)
	a.grant, a.started, n.attempts = g, c.now, append(n.attempts, a)
	a.serial = c.events.count
	if a.job.began < 0 {
		a.job.began = c.now
	}
	if a.streamed && a.left() > closeIfThreatenedAfter {
		c.at(c.now+closeIfThreatenedAfter, func() { c.closeIfThreatened(a) })
	}
	if a.streamed && a.left() > closeAfter {
		c.at(c.now+closeAfter, func() { c.close(a) })
		return
	}
	c.at(c.now+a.left(), func() {
		if !a.ended && !a.closing {
			c.succeed(a)
		}
	})
}

// end returns the core-seconds that a has taken.
func (c *cluster) end(a *attempt) float64 {
	n := c.nodes[a.grant.Node]
	a.ended, n.attempts = true, slices.DeleteFunc(n.attempts, func(other *attempt) bool { return other == a })
	c.core.Release(a.grant, a.evicted)
	return a.coreSeconds(c.now - a.started)
}

// evict is always for CPU, since tenants use no memory here.
func (c *cluster) evict(a *attempt) {
	switch a.evicted = true; {
	case !a.streamed:
		c.kill(a)
	case a.closing:
	case c.misses.Float64() < missShare:
		a.closing = true
		c.at(c.now+closeGrace, func() { c.kill(a) })
	default:
		c.close(a)
	}
}

func (c *cluster) kill(a *attempt) {
	c.result.Kills++
	c.result.WastedCoreSeconds += c.end(a)
	a.job.graph.Interrupted(a.task)
	c.ask(a.job, c.now-a.started)
}

func (c *cluster) succeed(a *attempt) {
	j, work := a.job, c.end(a)
	c.result.Tasks++
	c.result.UsefulCoreSeconds += work
	j.ran.CoreSeconds += work
	j.done[a.task.Stage].tasks++
	j.done[a.task.Stage].total += a.length()
	j.graph.Succeeded(a.task)
	if j.left--; j.left > 0 {
		c.ask(j, 0)
		return
	}
	j.ran.Took = c.now - j.began
	c.core.RemoveJob(j.id)
	c.core.RecordRun(j.ran)
	c.lastRuns[j.shape], c.times = j, append(c.times, (c.now-j.at).Seconds())
	delete(c.active, j)
}
