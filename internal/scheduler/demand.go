package scheduler

import (
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

// A demand is a lane's right to take room from others.
//
// No preemption gives its victim's queue a demand on the room that it lost, so
// there is no thrashing. A queue takes only what stays within its guarantee or
// share; nobody is pushed below a guarantee; a share is taken only from a queue
// that stays at least as well off; and priority only ever takes from below.
// Where priority undoes what the other rules have left, see brittle.go.
type demand struct {
	lane     *lane
	ground   ground
	priority int // of the requests that make it, if that is the ground
}

// A ground completes a sentence whose subject is the queue.
type ground string

const (
	byGuarantee ground = "is below its guarantee"
	byShare     ground = "is far below its fair share"
	byPriority  ground = "has a job of higher priority waiting"
)

// expected is what q will hold once the preemptions are over.
func (q *queue) expected() tenancy.Resources { return q.held.Sub(q.doomed).Add(q.provided) }

// committed is what counts against q's limit. It does not bank on what other
// queues are taking from q, which may come later or not at all.
func (q *queue) committed() tenancy.Resources { return q.held.Sub(q.swapped).Add(q.provided) }

// isOwed reports whether d is good for one more container than is provided for.
func (c *Core) isOwed(d demand) bool {
	l, q := d.lane, d.lane.queue
	if d.ground == byPriority {
		waiting := 0
		for _, line := range l.lines {
			if d.speaksFor(line) {
				waiting += len(line.requests)
			}
		}
		return waiting > l.provided && l.shape.size.Within(q.limit)
	}
	// Once one resource has reached the mark, nothing is owed of the other.
	before, after := q.expected(), q.expected().Add(l.shape.size)
	if l.waiting <= l.provided || !q.committed().Add(l.shape.size).Within(q.limit) {
		return false
	}
	if d.ground == byGuarantee {
		return q.isShort(before) && after.Within(q.guarantee)
	}
	share := dominant(q.share, c.scale)
	return dominant(before, c.scale) < share && dominant(after, c.scale) <= share
}

// mayTake reports whether d may take v as well as the victims that it has chosen.
func (c *Core) mayTake(d demand, v *container, chosen []*container) bool {
	q, donor := d.lane.queue, v.job.queue
	if d.ground == byPriority {
		return donor == q && v.job.priority < d.priority
	}
	left := donor.leftWithout(v, chosen)
	if donor == q || donor.isShort(left) {
		return false
	}
	// A container may add nothing to either's dominant resource, and equals would
	// take such a one from each other in turn.
	level := c.weighted(donor, left)
	return d.ground == byGuarantee || level >= c.weighted(q, q.expected().Add(d.lane.shape.size)) && level > c.weighted(q, q.expected())
}

func heldBy(q *queue, containers []*container) (sum tenancy.Resources) {
	for _, v := range containers {
		if v.job.queue == q {
			sum = sum.Add(v.Resources)
		}
	}
	return sum
}

// takerOn returns the line for which d would make room on n next, or nil if the
// jobs that still need any are allowed no more there. Victims make no difference
// to that, since they belong to other jobs.
func (d demand) takerOn(n *node) *line {
	var earlier []*job
	if n.preemption != nil {
		earlier = n.preemption.takers
	}
	return d.lane.taker(n, earlier, func(l *line) bool { return l.provided < len(l.requests) && d.speaksFor(l) })
}

func (d demand) speaksFor(l *line) bool {
	return d.ground != byPriority || l.job.priority >= d.priority
}

// suffice reports whether one more of d's requests would fit both n and its
// queue's limit, were the victims gone.
func (d demand) suffice(victims []*container, n *node) bool {
	size, q := d.lane.shape.size, d.lane.queue
	after := n.allocated.Sub(n.doomed).Add(size)
	if n.preemption != nil {
		after = after.Add(n.preemption.reserved())
	}
	for _, v := range victims {
		after = after.Sub(v.Resources)
	}
	return after.Within(n.ceiling()) && q.committed().Sub(heldBy(q, victims)).Add(size).Within(q.limit)
}

// victimsAmong returns the first of candidates, all of them on n, that make room
// for one more of d's requests, less any that turn out not to be needed.
func (c *Core) victimsAmong(candidates []*container, d demand, n *node) (victims []*container, ok bool) {
	if n.class == nil || c.isCooling(n) || d.takerOn(n) == nil {
		return nil, false
	}
	for _, v := range candidates {
		if d.suffice(victims, n) {
			break
		}
		if v.doomedBy == nil && !slices.Contains(victims, v) && c.mayTake(d, v, victims) {
			victims = append(victims, v)
		}
	}
	if !d.suffice(victims, n) {
		return nil, false
	}
	for i := len(victims) - 2; i >= 0; i-- {
		if fewer := slices.Delete(slices.Clone(victims), i, i+1); d.suffice(fewer, n) {
			victims = fewer
		}
	}
	return victims, true
}
