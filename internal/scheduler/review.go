package scheduler

import (
	"math"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// Order alone shares out only the room that comes free. So while requests wait
// in a cluster that has queues or priorities, a review asks once a second who
// is being wronged, and preempts for them.

const (
	reviewPeriod = time.Second
	// searchPause follows a search for victims that found none, and so saw them all.
	searchPause = 5 * time.Second
	// maxPromises bounds the containers that one review makes room for, and so its cost.
	maxPromises = 1000

	// wellBelow is the part of its share below which a queue preempts for it.
	wellBelow = 0.5
	// In multiples of Queue.PreemptAfter.
	priorityPatience, sharePatience = 2, 4
)

// isContested reports whether a review could find anything to do.
func (c *Core) isContested() bool {
	return len(c.preemptions) > 0 || len(c.waiting) > 0 && (len(c.queues) > 1 || c.queues[0].Limit != Amount{} || c.prioritized > 0)
}

// reviewIfDue reports whether it held a review. One more follows the end of a
// contest, to stop its clocks.
func (c *Core) reviewIfDue() bool {
	if c.reviewAt.After(c.now) || c.reviewAt.IsZero() && !c.isContested() {
		return false
	}
	c.review()
	c.reviewAt = time.Time{}
	if c.isContested() {
		c.reviewAt = c.now.Add(reviewPeriod)
	}
	return true
}

func (c *Core) review() {
	c.apportion()
	lanes := c.takeStock()
	s := search{Core: c, budget: maxPromises}
	for _, l := range lanes {
		if !l.searchAt.After(c.now) && !s.preemptFor(c.dueDemands(l)) {
			l.searchAt, l.queue.stuck = c.now.Add(searchPause), true
			c.rank(l.queue)
		}
	}
	c.saveLimits(lanes)
}

// conclude adds the grants that a review has made possible, and only then kills,
// since any of them may serve a request for which a victim was about to die.
func (c *Core) conclude(grants []Grant) []Grant {
	for {
		before := len(grants)
		if grants = c.place(grants); len(grants) == before || !slices.ContainsFunc(c.preemptions, c.isOverdue) {
			c.killOverdue()
			return grants
		}
		c.saveLimits(c.takeStock())
	}
}

// takeStock works out afresh what each lane has coming, and returns them in order.
func (c *Core) takeStock() (lanes []*lane) {
	for _, q := range c.queues {
		q.provided, q.lowest, q.brittle = tenancy.Resources{}, math.MaxInt, false
		lanes = append(lanes, q.lanes...)
	}
	for _, j := range c.jobs {
		j.queue.brittle = j.queue.brittle || j.shrankQueue
		if j.held.MilliCores > 0 {
			j.queue.lowest = min(j.queue.lowest, j.priority)
		}
	}
	slices.SortFunc(lanes, func(a, b *lane) int {
		// Unlike for a grant, being at the limit is no reason to go last.
		if a.queue == b.queue && a.lines[0].before(b.lines[0]) || a.queue != b.queue && a.queue.before(b.queue) {
			return -1
		}
		return 1
	})

	for _, l := range lanes {
		c.countPassedOver(l)
		c.keepClocks(l)
	}
	c.confirmPreemptions()
	return lanes
}

// countPassedOver counts as l's own the room that it could have had and left,
// being wary of it. Nobody is preempted for a request that waits by choice.
func (c *Core) countPassedOver(l *lane) {
	l.provided = 0
	for _, line := range l.lines {
		line.provided = 0
	}
	q, want, hasRoom := l.queue, need{size: l.shape.size}, false
	for _, k := range c.classes {
		k.all.walk(&want, func(n *node) {
			hasRoom = true
			for left := n.offer; !n.overcommits() && l.shape.size.Within(left); left = left.Sub(l.shape.size) {
				if l.provided == l.waiting || !q.held.Add(q.provided).Add(l.shape.size).Within(q.limit) {
					want.size.MilliCores = unbounded // ends the walk
					return
				}
				l.provide()
			}
		})
	}
	l.shape.wary = l.shape.wary && hasRoom // another shape may have taken it
	if c.overcommitted && (hasRoom || l.wary) {
		c.countVirtualPassedOver(l)
	}
}

func (l *lane) provide() {
	l.provided++
	l.queue.provided = l.queue.provided.Add(l.shape.size)
}

// keepClocks starts and stops l's waits for its queue's guarantee and share.
func (c *Core) keepClocks(l *lane) {
	keep := func(due *time.Time, wronged bool, wait time.Duration) {
		if !wronged {
			*due = time.Time{}
		} else if due.IsZero() {
			*due = c.now.Add(max(wait, 1)) // never the zero time
		}
	}
	q := l.queue
	keep(&l.guaranteeDue, q.short && q.held.Add(l.shape.size).Within(q.guarantee), q.PreemptAfter)
	keep(&l.shareDue, len(c.queues) > 1 && dominant(q.held, c.scale) < wellBelow*dominant(q.share, c.scale), sharePatience*q.PreemptAfter)
}

// dueDemands returns the demands that l has waited long enough to make, strongest first.
func (c *Core) dueDemands(l *lane) (due []demand) {
	passed := func(t time.Time) bool { return !t.IsZero() && !t.After(c.now) }
	if passed(l.guaranteeDue) {
		due = append(due, demand{lane: l, ground: byGuarantee})
	}
	if passed(l.shareDue) {
		due = append(due, demand{lane: l, ground: byShare})
	}
	if r := l.head(); r.job.priority > l.queue.lowest && c.now.Sub(r.submitted) >= priorityPatience*l.queue.PreemptAfter {
		due = append(due, demand{lane: l, ground: byPriority, priority: r.job.priority})
	}
	return due
}

// saveLimits has each queue save some of its limit for the first of its lanes
// that could ever use it, if that has waited long or has room coming.
func (c *Core) saveLimits(ordered []*lane) {
	seen := make(map[*queue]bool)
	for _, l := range ordered {
		q := l.queue
		if seen[q] || q.Limit == (Amount{}) || !l.shape.size.Within(q.limit) || !c.couldHold(l.shape.size) {
			continue
		}
		seen[q] = l.provided > 0 || c.now.Sub(l.head().submitted) >= starveWait
		if seen[q] {
			q.savingFor, q.saved = l, times(l.shape.size, float64(max(l.provided, 1)))
		}
	}
	for _, q := range c.queues {
		if !seen[q] {
			q.savingFor = nil
		}
		c.rank(q)
	}
}
