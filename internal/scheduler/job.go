package scheduler

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

type job struct {
	queue    *queue
	priority int
	length   length
	peak     tenancy.Resources
	classes  []*class // preferred; none means no preference

	held  tenancy.Resources // granted and not released
	level float64           // the dominant part of the cluster that this is
	// turn breaks ties between jobs that hold as much: it numbers the last time
	// that the job began to wait, or got or gave back a container.
	turn uint64

	deprived    bool // it has lost a container to another queue, or to a deprived job
	shrankQueue bool // while deprived, it has preempted more than it took: see brittle.go

	waiting map[Ticket]*request
	lines   []*line
}

// AddJob admits a job and chooses its classes. Adding it again chooses afresh,
// and keeps its queue, priority, requests and grants.
func (c *Core) AddJob(spec Job) {
	j, ok := c.jobs[spec.ID]
	if !ok {
		j = &job{queue: cmp.Or(c.queueNamed(spec.Queue), c.queues[0]), priority: spec.Priority, waiting: make(map[Ticket]*request)}
		c.jobs[spec.ID] = j
		c.countJob(j, +1)
	}
	j.length, j.peak = c.lengthOf(spec.LastRun), spec.Peak
	c.chooseClasses(j)
}

// RemoveJob forgets a job, and withdraws and returns its waiting requests. Its
// grants stand until they are released.
func (c *Core) RemoveJob(id string) []Ticket {
	j, ok := c.jobs[id]
	if !ok {
		return nil
	}
	delete(c.jobs, id)
	tickets := slices.Sorted(maps.Keys(j.waiting))
	for _, t := range tickets {
		c.Cancel(t)
	}
	c.countJob(j, -1)
	c.sweep(j.queue)
	return tickets
}

func (c *Core) countJob(j *job, sign int) {
	j.queue.jobs += sign
	if j.priority != 0 {
		c.prioritized += sign
	}
}

// Revise changes the Length of a job's waiting requests of one group. They keep
// their places in line.
func (c *Core) Revise(job, group string, length time.Duration) {
	j, ok := c.jobs[job]
	if !ok {
		return
	}
	for _, t := range slices.Sorted(maps.Keys(j.waiting)) {
		r := j.waiting[t]
		if r.Group != group {
			continue
		}
		if r.Length = length; r.line != nil && r.line.shape.horizon != c.horizonOf(r) {
			c.dequeue(r)
			c.enqueue(r)
		}
	}
}

// before is the order among the jobs of one queue.
func (j *job) before(o *job) bool {
	switch {
	case j.priority != o.priority:
		return j.priority > o.priority
	case j.level != o.level:
		return j.level < o.level
	}
	return j.turn < o.turn
}

// charge changes what j and its queue hold, and so their places in line.
func (c *Core) charge(j *job, change tenancy.Resources) {
	j.held = j.held.Add(change)
	j.keep(change)
	j.level, j.turn = dominant(j.held, c.scale), c.next()
	for _, l := range j.lines {
		l.lines.fix(l)
	}
	q := j.queue
	q.held, q.turn, q.stuck, q.gaveBack = q.held.Add(change), j.turn, false, change.MilliCores < 0
	c.rank(q)
}
