package scheduler

import (
	"slices"
	"time"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

// Waiting requests are filed by shape, then by queue, then by job, and ranked at
// each level, so that a grant disturbs only the ranks of one queue and one job.

// A shape is the waiting requests of one size and horizon. If one of them finds no room,
// none will, so a full cluster costs one search per size, however many wait.
type shape struct {
	size    tenancy.Resources
	horizon forecast.Horizon
	lanes   ranking[*lane]
	blocked bool // no node had room, and none has gained enough since
	wary    bool // there was room, but only where eviction was too likely

	overtaken   bool // a request with less right has gone first since its last grant
	starvesAt   time.Time
	claim       *node // being drained for it
	unclaimable bool  // no node could be claimed, and none has become so since

	vacancies *vacancies // nil until it first needs virtual room
}

// A lane is one queue's part of a shape. It is dropped once it is empty.
type lane struct {
	queue   *queue
	shape   *shape
	lines   ranking[*line]
	waiting int
	capped  bool // the queue's limit has no room for one more of its size
	wary    bool // it has passed over virtual room, where eviction was too likely
	index   int

	// When it may preempt for its queue's guarantee and share; zero unless the
	// last review found it short of them.
	guaranteeDue, shareDue time.Time
	searchAt               time.Time // after a search for victims has failed
	provided               int       // requests for which the last review saw room coming
}

// A line is one job's part of a lane, oldest first. It is never empty.
type line struct {
	*lane
	job      *job
	requests ranking[*request]
	index    int
	seen     uint64 // the last of its shape's vacancies that it has ruled out
	provided int    // its part of the lane's, where jobs' allowances matter
}

type request struct {
	Request
	ticket     Ticket
	job        *job
	submitted  time.Time
	avoidUntil time.Time
	line       *line // nil while parked
	index      int
}

func (r *request) position() *int { return &r.index }
func (l *line) position() *int    { return &l.index }
func (l *lane) position() *int    { return &l.index }

func (r *request) before(o *request) bool { return r.ticket < o.ticket }

func (l *line) before(o *line) bool {
	if l.job == o.job {
		return l.requests[0].before(o.requests[0])
	}
	return l.job.before(o.job)
}

func (l *lane) before(o *lane) bool {
	switch {
	case l.capped != o.capped:
		return o.capped
	case l.queue == o.queue:
		return l.lines[0].before(o.lines[0])
	}
	return l.queue.before(o.queue)
}

func (s *shape) before(o *shape) bool { return s.lanes[0].before(o.lanes[0]) }

func (l *lane) head() *request  { return l.lines[0].requests[0] }
func (s *shape) head() *request { return s.lanes[0].head() }

// capped reports whether limits hold back all of s's requests.
func (s *shape) capped() bool { return s.lanes[0].capped }

// nextShape returns the shape whose head should be tried next, or nil.
func (c *Core) nextShape() *shape {
	var next *shape
	for _, s := range c.shapes {
		if !s.blocked && !s.capped() && (next == nil || s.before(next)) {
			next = s
		}
	}
	return next
}

func (c *Core) enqueue(r *request) {
	s := c.shapeOf(r.Resources, c.horizonOf(r))
	s.blocked = s.blocked && !s.wary // a longer line is worth more risk
	if i := slices.IndexFunc(r.job.lines, func(l *line) bool { return l.shape == s }); i >= 0 {
		r.line = r.job.lines[i]
		r.line.requests.add(r) // jobs differ in turn, so the line keeps its rank
	} else {
		r.line = &line{lane: r.job.queue.laneOf(s), job: r.job}
		r.line.requests.add(r)
		r.line.lines.add(r.line)
		r.job.lines = append(r.job.lines, r.line)
	}
	r.line.waiting++
}

func (c *Core) shapeOf(size tenancy.Resources, h forecast.Horizon) *shape {
	for _, s := range c.shapes {
		if s.size == size && s.horizon == h {
			return s
		}
	}
	s := &shape{size: size, horizon: h}
	c.shapes = append(c.shapes, s)
	return s
}

func (q *queue) laneOf(s *shape) *lane {
	for _, l := range q.lanes {
		if l.shape == s {
			return l
		}
	}
	l := &lane{queue: q, shape: s}
	l.capped = q.caps(l)
	q.lanes = append(q.lanes, l)
	s.lanes.add(l)
	return l
}

func (c *Core) dequeue(r *request) {
	l, s, q := r.line, r.line.shape, r.job.queue
	r.line = nil
	l.waiting--
	if len(l.requests) > 1 {
		l.requests.remove(r)
		return
	}
	l.lines.remove(l)
	l.job.lines = without(l.job.lines, l)
	if l.waiting > 0 {
		return
	}
	s.lanes.remove(l.lane)
	q.lanes = without(q.lanes, l.lane)
	if q.savingFor == l.lane {
		q.savingFor = nil
		c.rank(q)
	}
	if len(s.lanes) == 0 {
		c.shapes = without(c.shapes, s)
		c.dropClaim(s)
	}
}

// park takes r out of line, so that the requests behind it can use the nodes
// that it avoids.
func (c *Core) park(r *request) {
	c.parked = append(c.parked, r)
	c.dequeue(r)
}

// unpark returns the parked requests that are ready to their places in line.
func (c *Core) unpark(ready func(*request) bool) {
	c.parked = slices.DeleteFunc(c.parked, func(r *request) bool {
		if !ready(r) {
			return false
		}
		c.enqueue(r)
		return true
	})
}

func without[T comparable](s []T, x T) []T {
	return slices.DeleteFunc(s, func(o T) bool { return o == x })
}
