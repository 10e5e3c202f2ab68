package scheduler

import (
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

// Requests that find no real room may get virtual room: a node holds its
// headroom's cores several times over, as long as no one job holds more than the
// headroom. So unlike real room, it may suit one job and not another that asks
// for the same size, and is sought line by line.

// nearLoad is the extra load that is worth sharing to be near the data.
const nearLoad = 0.5

func (n *node) overcommits() bool { return n.factor() > 1 }

// ceiling is the most that all of n's containers may hold.
func (n *node) ceiling() tenancy.Resources {
	cores := min(float64(n.Headroom.MilliCores)*n.factor(), unbounded)
	return tenancy.Resources{MilliCores: int64(cores), Memory: n.Headroom.Memory}
}

// load is how many cores n's containers hold for each real one.
func (n *node) load() float64 {
	return float64(n.allocated.MilliCores) / float64(max(n.Headroom.MilliCores, 1))
}

func (n *node) coresOf(j *job) (milliCores int64) {
	for _, v := range n.containers {
		if v.job == j {
			milliCores += v.Resources.MilliCores
		}
	}
	return milliCores
}

// allowance is how many more millicores j may hold on n, if there is room.
func (n *node) allowance(j *job) int64 { return n.Headroom.MilliCores - n.coresOf(j) }

// spareFor is n's real and virtual room, less what it keeps for another shape than s.
func (n *node) spareFor(s *shape) tenancy.Resources {
	if n.claimant != nil && n.claimant != s {
		return n.spare.Sub(n.claimant.size)
	}
	return n.spare
}

// isVacantFor reports whether n has virtual room for s, and no real room.
func (n *node) isVacantFor(s *shape) bool {
	return s.size.Within(n.spareFor(s)) && s.size.Within(n.Headroom) && !s.size.Within(n.offer)
}

// keepsFrom reports whether n is being drained of l's job, so that a larger
// request of the same job can fit within the job's allowance.
func (n *node) keepsFrom(l *line) bool {
	return n.claimant != nil && n.claimant != l.shape && n.claimant.head().job == l.job
}

// virtualRisk is the chance that r would be evicted from n's virtual room, or
// zero under a policy that does not weigh it.
func (c *Core) virtualRisk(r *request, n *node) float64 {
	if !c.strategy.wary || n.track == nil {
		return 0
	}
	more := r.Resources.MilliCores
	return n.track.Risk(n.limitFor(n.coresOf(r.job)+more, n.allocated.MilliCores+more), r.line.shape.horizon)
}

// suits reports whether r may take virtual room on n. If all that is wrong is
// the risk, it marks r's lane as wary.
func (c *Core) suits(r *request, n *node) bool {
	l := r.line
	if !n.isVacantFor(l.shape) || n.allowance(l.job) < r.Resources.MilliCores || n.keepsFrom(l) {
		return false
	}
	safe := c.virtualRisk(r, n) <= c.tolerance(r)
	l.wary = l.wary || !safe
	return safe
}

// nextVirtual returns the fairest request that has found no real room, and that
// some virtual room suits; or nil. It must also have more right than the head of
// rival, if any, which might take real room out of the middle of what it needs.
func (c *Core) nextVirtual(rival *shape) (next *request) {
	var best *line
	if rival != nil {
		best = rival.head().line
	}
	for _, s := range c.shapes {
		if !s.blocked || s.capped() || !c.hasVacancies(s) {
			continue
		}
		s.lanes.descend(0, func(l *lane) bool {
			if l.capped || best != nil && best.queue.before(l.queue) {
				return false
			}
			l.lines.descend(0, func(o *line) bool {
				if best != nil && best.queue == o.queue && best.before(o) {
					return false
				}
				if c.findsVacancy(o) {
					best, next = o, o.requests[0]
				}
				return best != o
			})
			return true
		})
	}
	return next
}

// locateVirtual returns the least loaded node whose virtual room suits r, or one
// with r's data that is nearly as good. It returns nil if all are in avoid.
func (c *Core) locateVirtual(r *request, avoid []string) *node {
	if !c.hasVacancies(r.line.shape) {
		return nil
	}
	will := func(n *node) bool { return !slices.Contains(avoid, n.Name) && c.suits(r, n) }
	var best vacancy
	for _, v := range r.line.unseen() {
		if (best.node == nil || v.load < best.load) && v.stands() && will(v.node) {
			best = v
		}
	}
	if best.node == nil {
		return nil
	}
	if c.strategy.wary {
		c.noteRisk(r.line.shape.horizon, c.virtualRisk(r, best.node))
	}
	for _, name := range r.Near {
		if n, ok := c.nodes[name]; ok && n.load() <= best.load+nearLoad && will(n) {
			return n
		}
	}
	return best.node
}

// placeVirtual grants or parks the request that nextVirtual has returned.
func (c *Core) placeVirtual(r *request, grants []Grant) []Grant {
	n := c.locateVirtual(r, r.Avoid)
	if n == nil {
		if c.holdsOut(r) && c.fitsElsewhere(r) {
			c.park(r)
			return grants
		}
		n = c.locateVirtual(r, nil)
	}
	return append(grants, c.grant(r, n))
}

// countVirtualPassedOver is countPassedOver for the nodes that overcommit.
func (c *Core) countVirtualPassedOver(l *lane) {
	q, size := l.queue, l.shape.size
	l.wary = false
	for n := range c.liveNodes() {
		var takers []*job
		for left := n.spareFor(l.shape); size.Within(left); left = left.Sub(size) {
			taker := l.taker(n, takers, func(o *line) bool { return o.provided < len(o.requests) })
			if taker == nil {
				break
			}
			l.wary = true
			if l.provided == l.waiting || !q.held.Add(q.provided).Add(size).Within(q.limit) {
				return
			}
			l.provide()
			taker.provided++
			takers = append(takers, taker.job)
		}
		if l.provided == l.waiting {
			return
		}
	}
}

// taker returns the first of l's eligible lines whose job is allowed another
// container on n, beside one for each time that it is in earlier; or nil.
func (l *lane) taker(n *node, earlier []*job, eligible func(*line) bool) (first *line) {
	l.lines.descend(0, func(o *line) bool {
		if first != nil && first.before(o) {
			return false
		}
		wanted := l.shape.size.MilliCores
		for _, j := range earlier {
			if j == o.job {
				wanted += l.shape.size.MilliCores
			}
		}
		if eligible(o) && (!n.overcommits() || wanted <= n.allowance(o.job)) {
			first = o
		}
		return first != o
	})
	return first
}
