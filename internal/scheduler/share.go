package scheduler

import (
	"container/heap"
	"math"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// Fairness is that of Ghodsi et al., "Dominant Resource Fairness" (NSDI 2011):
// holders are compared by the resource of which each has the larger part.

// What the tenants leave moves with every heartbeat, and all ranks move with it.
// So they are measured against a scale that follows it only this closely.
const (
	scaleDrift = 0.01
	scaleLag   = time.Second
)

// dominant returns the larger of the parts that r is of whole.
func dominant(r, whole tenancy.Resources) float64 {
	return max(float64(r.MilliCores)/float64(max(whole.MilliCores, 1)), float64(r.Memory)/float64(max(whole.Memory, 1)))
}

// weighted is how well off q would be, beside other queues, if it held so much.
func (c *Core) weighted(q *queue, held tenancy.Resources) float64 {
	return dominant(held, c.scale) / q.Weight
}

// rescale brings the scale up to date if it has fallen too far behind.
func (c *Core) rescale() {
	if c.scale == c.total {
		return
	}
	drift := max(dominant(c.total.Sub(c.scale), c.scale), dominant(c.scale.Sub(c.total), c.scale))
	if drift < scaleDrift && c.now.Sub(c.scaledAt) < scaleLag {
		return
	}
	c.scale, c.scaledAt = c.total, c.now
	for _, j := range c.jobs {
		j.level = dominant(j.held, c.scale)
	}
	for _, q := range c.queues {
		for _, l := range q.lanes {
			heap.Init(&l.lines)
		}
		c.resize(q)
	}
}

// demand is what q holds and has in line.
func (q *queue) demand() tenancy.Resources {
	sum := q.held
	for _, l := range q.lanes {
		more := times(l.shape.size, float64(l.waiting))
		sum = times(sum.Add(more), 1)
	}
	return sum
}

// times returns r scaled by x, but no more than unbounded.
func times(r tenancy.Resources, x float64) tenancy.Resources {
	scale := func(n int64) int64 { return int64(min(math.Round(float64(n)*x), unbounded)) }
	return tenancy.Resources{MilliCores: scale(r.MilliCores), Memory: scale(r.Memory)}
}

// apportion works out each queue's share. All rise together, by their weights,
// until a resource runs out; none has less than its guarantee or more than its
// limit, and none more than it wants.
func (c *Core) apportion() {
	type want struct {
		demand      tenancy.Resources
		least, most float64 // parts of demand
	}
	wants := make([]want, len(c.queues))
	for i, q := range c.queues {
		w := want{demand: q.demand()}
		w.most = min(1/dominant(w.demand, q.limit), 1)
		if q.Guarantee != (Amount{}) {
			w.least = min(1/dominant(w.demand, q.guarantee), w.most)
		}
		wants[i] = w
	}
	fill := func(level float64) (sum tenancy.Resources) {
		for i, q := range c.queues {
			q.share = tenancy.Resources{}
			if w := wants[i]; w.demand.MilliCores > 0 {
				q.share = times(w.demand, min(max(level/c.weighted(q, w.demand), w.least), w.most))
			}
			sum = times(sum.Add(q.share), 1)
		}
		return sum
	}
	low, high := 0.0, 1/minWeight
	for range 60 {
		if level := (low + high) / 2; fill(level).Within(c.scale) {
			low = level
		} else {
			high = level
		}
	}
	fill(low)
}
