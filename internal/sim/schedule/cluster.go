package schedule

import (
	"container/heap"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/fallow/fallow/internal/scheduler"
)

// A cluster is the world under one policy.
type cluster struct {
	*world
	core        *scheduler.Core
	clairvoyant bool
	now         time.Duration // since the future began
	events      events
	misses      *rand.Rand // decides which closes miss their grace

	nodes    map[string]*node
	waiting  map[scheduler.Ticket]*attempt
	lastRuns map[*Shape]*job
	active   map[*job]bool

	result Result
	times  []float64 // of jobs, in seconds
	err    error
}

func newCluster(w *world, policy string) *cluster {
	c := &cluster{
		world: w, nodes: map[string]*node{}, waiting: map[scheduler.Ticket]*attempt{},
		lastRuns: map[*Shape]*job{}, active: map[*job]bool{}, misses: rand.New(rand.NewPCG(w.Seed, 1)),
	}
	if w.CloseEarly {
		c.result.Closes = new(int)
	}
	if c.clairvoyant = policy == Oracle; c.clairvoyant {
		c.core = scheduler.NewOracleCore(c.foresee, w.Seed)
	} else {
		c.core = scheduler.NewCore(scheduler.Policy(policy), w.Seed)
	}
	c.core.SetHistory(w.history)
	for n, classes := range w.classes {
		c.at(time.Duration(n)*day, func() { c.core.SetClasses(classes()) })
	}
	c.addNodes()
	c.expect(w.arrivals)
	return c
}

func (c *cluster) clock() time.Time { return time.Unix(c.Traces.Begin, 0).Add(c.now) }

func (c *cluster) run(ctx context.Context) (Result, error) {
	for round := 0; len(c.times) < len(c.arrivals) && c.err == nil; round++ {
		if round%4096 == 0 && ctx.Err() != nil {
			return Result{}, context.Cause(ctx)
		}
		// Tenants always have another event to come.
		c.now = c.events.heap[0].at
		if deadline, ok := c.core.Deadline(); ok {
			c.now = min(c.now, deadline.Sub(time.Unix(c.Traces.Begin, 0)))
		}
		if c.now > c.Span+drain {
			break
		}
		c.core.Advance(c.clock())
		for c.events.heap[0].at == c.now {
			heap.Pop(&c.events).(*event).do()
		}
		for _, g := range c.core.Schedule() {
			c.start(g)
		}
	}
	if c.err != nil {
		return Result{}, fmt.Errorf("simulate: %w", c.err)
	}

	for j := range c.active {
		c.times = append(c.times, (c.now - j.at).Seconds())
	}
	if slices.Sort(c.times); len(c.times) > 0 {
		c.result.MeanJobSeconds = stat.Mean(c.times, nil)
		c.result.P95JobSeconds = stat.Quantile(0.95, stat.Empirical, c.times, nil)
	}
	c.result.Unfinished = len(c.active)
	return c.result, nil
}

func (c *cluster) at(at time.Duration, do func()) {
	c.events.count++
	heap.Push(&c.events, &event{at, c.events.count, do})
}

type event struct {
	at    time.Duration
	order uint64 // among those at one time
	do    func()
}

type events struct {
	heap  []*event
	count uint64
}

func (q *events) Len() int      { return len(q.heap) }
func (q *events) Swap(i, j int) { q.heap[i], q.heap[j] = q.heap[j], q.heap[i] }
func (q *events) Push(e any)    { q.heap = append(q.heap, e.(*event)) }

func (q *events) Less(i, j int) bool {
	a, b := q.heap[i], q.heap[j]
	return a.at < b.at || a.at == b.at && a.order < b.order
}

func (q *events) Pop() any {
	last := q.heap[len(q.heap)-1]
	q.heap = q.heap[:len(q.heap)-1]
	return last
}
