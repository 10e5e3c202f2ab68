package scheduler

import (
	"maps"
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

type job struct {
	length  length
	peak    tenancy.Resources
	classes []*class // preferred; none means no preference

	held int64 // millicores granted and not released
	// turn breaks ties between jobs that hold as much: it numbers the last time
	// that the job began to wait, or got or gave back a container.
	turn uint64

	waiting map[Ticket]*request
	queues  []*queue
}

// AddJob admits a job and chooses its classes. Adding it again chooses afresh,
// and keeps its requests and grants.
func (c *Core) AddJob(spec Job) {
	j, ok := c.jobs[spec.ID]
	if !ok {
		j = &job{waiting: make(map[Ticket]*request)}
		c.jobs[spec.ID] = j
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
	return tickets
}

// charge changes what j holds, and so its place in line.
func (c *Core) charge(j *job, milliCores int64) {
	j.held += milliCores
	j.turn = c.next()
	for _, q := range j.queues {
		q.shape.queues.fix(q)
	}
}
