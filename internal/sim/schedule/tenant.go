package schedule

import (
	"fmt"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
)

// A real agent consults its guard many times a second. Here it does so when the
// tenant's use changes, while tasks are paused, and once more when the guard has
// had time to settle.
const (
	whilePaused = time.Second
	settle      = 15 * time.Second
	// inGap is how often a node reports while its trace has no samples.
	inGap = 5 * time.Minute
)

// A tenant replays its trace on all of its nodes.
type tenant struct {
	ahead []tenancy.Sample // the first holds now
	nodes []*node
}

type node struct {
	scheduler.Node
	tenant   *tenant
	guard    *tenancy.Guard
	attempts []*attempt
}

func (c *cluster) addNodes() {
	for i, series := range c.Traces.Tenants[:min(len(c.Traces.Tenants), c.Nodes)] {
		t := &tenant{ahead: series.Samples[trace.Index(series.Samples, c.Traces.Begin):]}
		for number := i; number < c.Nodes; number += len(c.Traces.Tenants) {
			n := &node{tenant: t, guard: tenancy.NewGuard(capacity, reserve)}
			n.Node = scheduler.Node{Name: fmt.Sprint("n", number), Tenant: series.Tenant, Capacity: capacity, Reserve: reserve}
			c.nodes[n.Name], t.nodes = n, append(t.nodes, n)
		}
		c.at(0, func() { c.replay(t) })
	}
}

func (c *cluster) offset(s tenancy.Sample) time.Duration {
	return time.Duration(s.Time-c.Traces.Begin) * time.Second
}

// replay moves t on to its present sample.
func (c *cluster) replay(t *tenant) {
	for len(t.ahead) > 1 && c.offset(t.ahead[1]) <= c.now {
		t.ahead = t.ahead[1:]
	}
	next := c.now + inGap
	if len(t.ahead) > 1 {
		next = min(next, c.offset(t.ahead[1]))
	}
	c.at(next, func() { c.replay(t) })

	changed := t.nodes[0].Usage.CPU != t.ahead[0].CPU
	report := func() {
		for _, n := range t.nodes {
			n.Usage.CPU = t.ahead[0].CPU
			c.consult(n)
		}
	}
	if report(); changed && c.now+settle < next {
		c.at(c.now+settle, report)
	}
}

// consult does as n's guard says, and sends a heartbeat.
func (c *cluster) consult(n *node) {
	running := make([]tenancy.Running, len(n.attempts))
	for i, a := range n.attempts {
		running[i] = tenancy.Running{ID: a.serial, Resources: a.grant.Resources, Started: c.clock().Add(a.started - c.now)}
	}
	verdict := n.guard.Step(c.clock(), n.Usage, running)
	n.Headroom = verdict.Headroom
	c.core.UpdateNode(n.Node)
	for _, id := range verdict.Evict {
		c.evict(n.attempts[slices.IndexFunc(n.attempts, func(a *attempt) bool { return a.serial == id })])
	}
	for _, a := range n.attempts {
		c.closeIfThreatened(a)
	}
	if len(verdict.Throttle) > 0 {
		c.at(c.now+whilePaused, func() { c.consult(n) })
	}
}

// foresee implements scheduler.Oracle.
func (c *cluster) foresee(name string, limit float64, d time.Duration) bool {
	for _, s := range c.nodes[name].tenant.ahead {
		if c.offset(s) >= c.now+d {
			break
		}
		if s.CPU > limit+1e-9 {
			return true
		}
	}
	return false
}
