package scheduler

import (
	"slices"
	"time"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

// A shape is the waiting requests of one size and horizon. If one of them finds no room,
// none will, so a full cluster costs one search per size, however many wait.
type shape struct {
	size    tenancy.Resources
	horizon forecast.Horizon
	queues  ranking[*queue]
	blocked bool // no node had room, and none has gained enough since
	wary    bool // there was room, but only where eviction was too likely

	overtaken   bool // a request with less right has gone first since its last grant
	starvesAt   time.Time
	claim       *node // being drained for it
	unclaimable bool  // no node could be claimed, and none has become so since
}

// A queue is one job's requests of one size, oldest first. It is never empty.
type queue struct {
	job      *job
	shape    *shape
	requests ranking[*request]
	index    int
}

type request struct {
	Request
	ticket     Ticket
	job        *job
	submitted  time.Time
	avoidUntil time.Time
	queue      *queue // nil while parked
	index      int
}

func (r *request) position() *int         { return &r.index }
func (r *request) before(o *request) bool { return r.ticket < o.ticket }

func (q *queue) position() *int { return &q.index }

// before is the order of fairness.
func (q *queue) before(o *queue) bool {
	switch {
	case q.job == o.job:
		return q.requests[0].before(o.requests[0])
	case q.job.held != o.job.held:
		return q.job.held < o.job.held
	default:
		return q.job.turn < o.job.turn
	}
}

func (s *shape) head() *request       { return s.queues[0].requests[0] }
func (s *shape) before(o *shape) bool { return s.queues[0].before(o.queues[0]) }

// nextShape returns the shape whose head should be tried next, or nil.
func (c *Core) nextShape() *shape {
	var next *shape
	for _, s := range c.shapes {
		if !s.blocked && (next == nil || s.before(next)) {
			next = s
		}
	}
	return next
}

func (c *Core) enqueue(r *request) {
	s := c.shapeOf(r.Resources, c.horizonOf(r))
	s.blocked = s.blocked && !s.wary // a longer line is worth more risk
	for _, q := range r.job.queues {
		if q.shape == s {
			r.queue = q
			q.requests.add(r) // jobs differ in turn, so q keeps its rank
			return
		}
	}
	q := &queue{job: r.job, shape: s}
	r.queue = q
	q.requests.add(r)
	q.shape.queues.add(q)
	r.job.queues = append(r.job.queues, q)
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

func (c *Core) dequeue(r *request) {
	q, s := r.queue, r.queue.shape
	r.queue = nil
	if len(q.requests) > 1 {
		q.requests.remove(r)
		return
	}
	s.queues.remove(q)
	q.job.queues = slices.DeleteFunc(q.job.queues, func(o *queue) bool { return o == q })
	if len(s.queues) == 0 {
		c.shapes = slices.DeleteFunc(c.shapes, func(o *shape) bool { return o == s })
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
