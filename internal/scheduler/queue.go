package scheduler

import (
	"cmp"
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

type queue struct {
	Queue
	guarantee, limit tenancy.Resources // at the core's scale
	removed          bool
	jobs             int
	lanes            []*lane

	held    tenancy.Resources
	doomed  tenancy.Resources // of held, what is being preempted
	swapped tenancy.Resources // of doomed, what it is preempting itself

	kept map[int]tenancy.Resources // held less doomed, by priority

	// Its place in line. Call rank after changing what it depends on.
	short    bool    // it holds less than its guarantee
	level    float64 // what it holds, over its guarantee if short and else over its weight
	turn     uint64  // breaks ties, as a job's does
	stuck    bool    // since it last got or gave back a container, it has found nothing to preempt
	gaveBack bool    // a container, and has had none since

	// Small requests would take each piece of the limit as it came free, so part
	// of it is saved for a lane that has waited long.
	savingFor *lane
	saved     tenancy.Resources

	// As of the last review.
	share    tenancy.Resources
	provided tenancy.Resources // the sum over its lanes
	lowest   int               // the least priority among its jobs that hold anything
	brittle  bool              // one of its jobs has passed on a loss, and made it larger
}

// SetQueue adds a queue or changes its settings, which must pass Check. Grants
// beyond a lowered limit stand.
func (c *Core) SetQueue(settings Queue) {
	q := c.queueNamed(settings.Name)
	if q == nil {
		q = &queue{turn: c.next(), kept: make(map[int]tenancy.Resources)}
		c.queues = append(c.queues, q)
	}
	q.Queue, q.removed = settings, false
	c.resize(q)
}

// RemoveQueue forgets a queue other than the default, once its jobs have been
// removed and their grants released.
func (c *Core) RemoveQueue(name string) {
	if q := c.queueNamed(name); q != nil && name != DefaultQueue {
		q.removed = true
		c.sweep(q)
	}
}

func (c *Core) sweep(q *queue) {
	if q.removed && q.jobs == 0 && q.held.MilliCores == 0 {
		c.queues = without(c.queues, q)
	}
}

func (c *Core) queueNamed(name string) *queue {
	for _, q := range c.queues {
		if q.Name == name {
			return q
		}
	}
	return nil
}

// A QueueStatus is a queue at one moment.
type QueueStatus struct {
	Queue
	Jobs   int
	Used   tenancy.Resources
	Demand tenancy.Resources // used and waited for
	Share  tenancy.Resources // what it would hold if all were settled fairly
}

// Queues describes the queues, sorted by name.
func (c *Core) Queues() []QueueStatus {
	c.apportion()
	var list []QueueStatus
	for _, q := range c.queues {
		if !q.removed {
			list = append(list, QueueStatus{q.Queue, q.jobs, q.held, q.demand(), q.share})
		}
	}
	slices.SortFunc(list, func(a, b QueueStatus) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// before is the order among queues.
func (q *queue) before(o *queue) bool {
	switch {
	case q.short != o.short:
		return q.short
	case q.short && (q.gaveBack || q.stuck) != (o.gaveBack || o.stuck):
		// One that can preempt for its guarantee does not take over the room of another's,
		// or the two would take turns at starting their waits.
		return q.gaveBack || q.stuck
	case q.level != o.level:
		return q.level < o.level
	case q.stuck != o.stuck:
		return q.stuck
	case q.short && !q.stuck:
		return q.turn > o.turn
	}
	return q.turn < o.turn
}

// isShort reports whether q would be below its guarantee if it held so much. A
// guarantee is met by whichever resource reaches it first.
func (q *queue) isShort(held tenancy.Resources) bool {
	return held.MilliCores < q.guarantee.MilliCores && held.Memory < q.guarantee.Memory
}

// caps reports whether q's limit keeps l waiting.
func (q *queue) caps(l *lane) bool {
	after := q.held.Add(l.shape.size)
	if q.savingFor != nil && q.savingFor != l {
		after = after.Add(q.saved)
	}
	return !after.Within(q.limit)
}

// resize must follow every change to a queue's settings or to the scale.
func (c *Core) resize(q *queue) {
	q.guarantee, q.limit = tenancy.Resources{}, q.Limit.Of(c.scale)
	if q.Guarantee != (Amount{}) {
		q.guarantee = q.Guarantee.Of(c.scale)
	}
	c.rank(q)
}

// rank must follow every change to what a queue holds or saves.
func (c *Core) rank(q *queue) {
	if q.short = q.isShort(q.held); q.short {
		q.level = dominant(q.held, q.guarantee)
	} else {
		q.level = c.weighted(q, q.held)
	}
	for _, l := range q.lanes {
		if l.capped = q.caps(l); len(l.shape.lanes) > 1 {
			l.shape.lanes.fix(l)
		}
	}
}
