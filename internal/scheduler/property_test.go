package scheduler

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
)

// A model keeps its own books on a core, and checks each grant against them. It
// drives a twin with the same calls, which must make the same grants.
type model struct {
	cores     [2]*Core
	now       time.Time
	nodes     map[string]Node
	readyAt   map[string]time.Time
	allocated map[string]tenancy.Resources
	waiting   map[Ticket]Request
	askedAt   map[Ticket]time.Time
	grants    []Grant
	orphans   map[Ticket]bool
}

var (
	anyNode   = rapid.SampledFrom([]string{"a", "b", "c", "d", "e"})
	anyFactor = rapid.SampledFrom([]float64{0, 1, 1.5, 4})
	anyJob    = rapid.SampledFrom([]string{"x", "y", "z"})
	anySize   = rapid.SampledFrom([]tenancy.Resources{size(1, 1), size(1, 0), size(1, 4), size(3, 1), size(4, 4), size(20, 1)})
)

func (m *model) each(f func(*Core)) {
	for _, c := range m.cores {
		f(c)
	}
}

func (m *model) UpdateNode(t *rapid.T) {
	n := Node{
		Name: anyNode.Draw(t, "node"), Tenant: anyNode.Draw(t, "tenant"), Rack: rapid.SampledFrom([]string{"", "1", "2"}).Draw(t, "rack"),
		Capacity: size(12, 12), Headroom: size(5-rapid.IntRange(0, 6).Draw(t, "cores"), 6-rapid.IntRange(0, 6).Draw(t, "memory")),
		Usage: tenancy.Usage{CPU: rapid.Float64Range(0, 1).Draw(t, "cpu")}, Overcommit: anyFactor.Draw(t, "overcommit"),
	}
	m.nodes[n.Name] = n
	m.each(func(c *Core) { c.UpdateNode(n) })
}

func (m *model) Remove(t *rapid.T) {
	if rapid.IntRange(0, 3).Draw(t, "kind") < 3 {
		name := anyNode.Draw(t, "node")
		delete(m.nodes, name)
		m.each(func(c *Core) { c.RemoveNode(name) })
		return
	}
	id := anyJob.Draw(t, "job")
	maps.DeleteFunc(m.waiting, func(_ Ticket, r Request) bool { return r.Job == id })
	for _, g := range m.grants {
		m.orphans[g.Ticket] = m.orphans[g.Ticket] || g.Job == id
	}
	m.each(func(c *Core) { c.RemoveJob(id) })
}

func (m *model) SetClasses(t *rapid.T) {
	result := classify.Result{Classes: []classify.Class{
		{Name: "c", Pattern: classify.Constant, Tenants: rapid.SliceOfN(anyNode, 0, 2).Draw(t, "constant")},
		{Name: "p", Pattern: classify.Periodic, Mean: 0.1, Peak: 0.5, Tenants: rapid.SliceOfN(anyNode, 0, 2).Draw(t, "periodic")},
	}}
	m.each(func(c *Core) { c.SetClasses(result) })
}

func (m *model) Submit(t *rapid.T) {
	j := Job{ID: anyJob.Draw(t, "job"), LastRun: time.Duration(rapid.IntRange(0, 9).Draw(t, "minutes")) * time.Minute, Peak: anySize.Draw(t, "peak")}
	r := Request{Job: j.ID, Resources: anySize.Draw(t, "size"), Near: rapid.SliceOfN(anyNode, 0, 2).Draw(t, "near"), Avoid: rapid.SliceOfN(anyNode, 0, 2).Draw(t, "avoid")}
	times := rapid.IntRange(1, 4).Draw(t, "times")
	m.each(func(c *Core) {
		c.AddJob(j)
		for range times {
			ticket, err := c.Submit(r)
			if err != nil {
				t.Fatal(err)
			}
			m.waiting[ticket], m.askedAt[ticket] = r, m.now
		}
	})
}

func (m *model) Cancel(t *rapid.T) {
	if len(m.waiting) == 0 {
		t.Skip()
	}
	ticket := rapid.SampledFrom(slices.Sorted(maps.Keys(m.waiting))).Draw(t, "ticket")
	delete(m.waiting, ticket)
	m.each(func(c *Core) { c.Cancel(ticket) })
}

func (m *model) Release(t *rapid.T) {
	if len(m.grants) == 0 {
		t.Skip()
	}
	i, evicted := rapid.IntRange(0, len(m.grants)-1).Draw(t, "grant"), rapid.Bool().Draw(t, "evicted")
	g := m.grants[i]
	m.grants = slices.Delete(m.grants, i, i+1)
	m.allocated[g.Node] = m.allocated[g.Node].Sub(g.Resources)
	if evicted {
		m.readyAt[g.Node] = m.now.Add(cooldown)
	}
	m.each(func(c *Core) { c.Release(g, evicted) })
}

func (m *model) Wait(t *rapid.T) {
	m.now = m.now.Add(rapid.SampledFrom([]time.Duration{time.Second, avoidWait, starveWait}).Draw(t, "wait"))
	m.each(func(c *Core) { c.Advance(m.now) })
}

func (m *model) fits(r Request, name string) bool {
	n, live := m.nodes[name]
	return live && !m.readyAt[name].After(m.now) && holds(n, append(slices.Clip(m.grants), Grant{Job: r.Job, Node: name, Resources: r.Resources}), m.isCurrent)
}

// isCurrent is false for the grants of a removed job, which do not count against
// a new one of the same ID.
func (m *model) isCurrent(g Grant) bool { return !m.orphans[g.Ticket] }

// holds reports whether n may have the last of the grants beside the others.
func holds(n Node, grants []Grant, isCurrent func(Grant) bool) bool {
	var own, all tenancy.Resources
	for _, g := range grants {
		if g.Node != n.Name {
			continue
		}
		if all = all.Add(g.Resources); g.Job == grants[len(grants)-1].Job && isCurrent(g) {
			own = own.Add(g.Resources)
		}
	}
	return own.Within(n.Headroom) && all.Memory <= n.Headroom.Memory && float64(all.MilliCores) <= float64(n.Headroom.MilliCores)*max(n.Overcommit, 1)
}

func (m *model) shuns(ticket Ticket, name string) bool {
	return slices.Contains(m.waiting[ticket].Avoid, name) && m.now.Sub(m.askedAt[ticket]) < avoidWait
}

func (m *model) Check(t *rapid.T) {
	core := m.cores[0]
	grants := core.Schedule()
	if twin := m.cores[1].Schedule(); !slices.Equal(grants, twin) {
		t.Fatalf("the same calls gave %v and %v", grants, twin)
	}
	for _, g := range grants {
		r, ok := m.waiting[g.Ticket]
		if !ok || g.Resources != r.Resources || !m.fits(r, g.Node) {
			t.Fatalf("%+v is not wanted or does not fit", g)
		}
		for name := range m.nodes {
			if m.shuns(g.Ticket, g.Node) && !m.shuns(g.Ticket, name) {
				t.Fatalf("%+v did not hold out for %s", g, name)
			}
		}
		delete(m.waiting, g.Ticket)
		m.allocated[g.Node] = m.allocated[g.Node].Add(g.Resources)
		m.grants = append(m.grants, g)
	}
	for name, want := range m.allocated {
		if got := core.Allocated(name); got != want {
			t.Fatalf("%s has %v allocated, want %v", name, got, want)
		}
	}
	for ticket, r := range m.waiting {
		for name := range m.nodes {
			if m.fits(r, name) && !m.shuns(ticket, name) && core.nodes[name].claimant == nil {
				t.Fatalf("%+v waits while %s has room", r, name)
			}
		}
	}
	if deadline, ok := core.Deadline(); ok && !deadline.After(m.now) {
		t.Fatalf("the deadline %v has passed", deadline)
	}
}

// checkNoLeak takes everything away, and expects an empty core.
func (m *model) checkNoLeak(t *rapid.T) {
	c := m.cores[0]
	for id := range c.jobs {
		c.RemoveJob(id)
	}
	for name := range m.nodes {
		c.RemoveNode(name)
	}
	for _, g := range m.grants {
		c.Release(g, false)
	}
	c.Advance(m.now.Add(cooldown))
	if len(c.nodes)+len(c.cooling)+len(c.waiting)+len(c.shapes)+len(c.parked)+len(c.granted) > 0 {
		t.Fatalf("something is left in %+v", c)
	}
	for _, k := range c.classes {
		if k.capacity != 0 || k.used != 0 || k.offer != size(0, 0) || k.all.cores() != 0 || len(k.racks) > 0 {
			t.Fatalf("something is left in %+v", k)
		}
	}
}

func TestCoreAgainstModel(t *testing.T) {
	for policy := range strategies {
		t.Run(string(policy), rapid.MakeCheck(func(t *rapid.T) {
			seed := rapid.Uint64().Draw(t, "seed")
			m := &model{
				cores: [2]*Core{NewCore(policy, seed), NewCore(policy, seed)},
				nodes: map[string]Node{}, readyAt: map[string]time.Time{}, allocated: map[string]tenancy.Resources{},
				waiting: map[Ticket]Request{}, askedAt: map[Ticket]time.Time{}, orphans: map[Ticket]bool{},
			}
			for range 3 { // long enough for requests to starve
				t.Repeat(rapid.StateMachineActions(m))
			}
			m.checkNoLeak(t)
		}))
	}
}

// Every job, the large request's own included, has an endless supply of small
// requests, and containers end one at a time.
func TestLargeRequestDoesNotStarve(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := NewCore(DefaultPolicy, rapid.Uint64().Draw(t, "seed"))
		nodes, jobs := rapid.IntRange(1, 4).Draw(t, "nodes"), rapid.IntRange(1, 4).Draw(t, "jobs")
		for i := range nodes {
			c.UpdateNode(Node{Name: fmt.Sprint(i), Capacity: size(4, 8), Headroom: size(4, 8), Overcommit: anyFactor.Draw(t, "overcommit")})
		}
		for i := range jobs {
			c.AddJob(Job{ID: fmt.Sprint(i)})
			submit(t, c, Request{Job: fmt.Sprint(i), Resources: size(1, 1)}, 4*nodes)
		}
		running := c.Schedule()
		large := rapid.SampledFrom([]tenancy.Resources{size(4, 1), size(1, 8)}).Draw(t, "large")
		submit(t, c, Request{Job: "0", Resources: large}, 1)

		var now time.Time
		for range 200 {
			now = now.Add(time.Second)
			c.Advance(now)
			submit(t, c, Request{Job: running[0].Job, Resources: size(1, 1)}, 1)
			c.Release(running[0], false)
			running = append(running[1:], c.Schedule()...)
			if slices.ContainsFunc(running, func(g Grant) bool { return g.Resources == large }) {
				return
			}
		}
		t.Fatalf("still %v", c.Explain("0"))
	})
}

func submit(t interface{ Fatal(...any) }, c *Core, r Request, times int) {
	for range times {
		if _, err := c.Submit(r); err != nil {
			t.Fatal(err)
		}
	}
}
