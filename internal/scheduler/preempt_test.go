package scheduler

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/tenancy"
)

// A contest keeps its own books on queues that compete for a core, and checks
// each grant and notice against them. It drives a twin with the same calls.
type contest struct {
	cores   [2]*Core
	now     time.Time
	nodes   map[string]tenancy.Resources
	queues  map[string]Queue
	jobs    map[string]Job
	running map[Ticket]Grant
	warned  map[Ticket]Notice
	kills   int

	overcommit float64         // of every node
	orphans    map[Ticket]bool // running, though their job was removed
}

var (
	anyQueue  = rapid.SampledFrom([]string{DefaultQueue, "p", "q"})
	anyAmount = rapid.SampledFrom([]Amount{{}, {}, {Percent: 25}, {Percent: 60}, {Resources: size(2, 0)}, {Resources: size(5, 6)}, {Resources: size(0, 4)}})
	anyTask   = rapid.SampledFrom([]tenancy.Resources{size(1, 1), size(1, 1), size(1, 0), size(1, 4), size(2, 1), size(3, 3), size(20, 1)})
)

func newContest(policy Policy, seed uint64) *contest {
	m := &contest{
		cores: [2]*Core{NewCore(policy, seed), NewCore(policy, seed)},
		nodes: map[string]tenancy.Resources{}, queues: map[string]Queue{}, jobs: map[string]Job{},
		running: map[Ticket]Grant{}, warned: map[Ticket]Notice{}, orphans: map[Ticket]bool{},
	}
	for _, name := range []string{DefaultQueue, "p", "q"} {
		m.setQueue(NewQueue(name))
	}
	return m
}

func (m *contest) each(f func(*Core)) {
	for _, c := range m.cores {
		f(c)
	}
}

func (m *contest) setQueue(q Queue) {
	m.queues[q.Name] = q
	m.each(func(c *Core) { c.SetQueue(q) })
}

func (m *contest) setNode(name string, headroom tenancy.Resources) {
	m.nodes[name] = headroom
	m.each(func(c *Core) {
		c.UpdateNode(Node{Name: name, Capacity: size(12, 12), Headroom: headroom, Overcommit: m.overcommit})
	})
}

func (m *contest) ask(t rapid.TB, j Job, size tenancy.Resources, times int) {
	m.jobs[j.ID] = j
	m.each(func(c *Core) {
		c.AddJob(j)
		submit(t, c, Request{Job: j.ID, Resources: size}, times)
	})
}

func (m *contest) release(ticket Ticket, evicted bool) {
	m.each(func(c *Core) { c.Release(m.running[ticket], evicted) })
	delete(m.running, ticket)
	delete(m.warned, ticket)
}

func (m *contest) pass(t rapid.TB, d time.Duration) {
	for range d / time.Second {
		m.now = m.now.Add(time.Second)
		m.each(func(c *Core) { c.Advance(m.now) })
		m.check(t)
	}
}

func (m *contest) total() (sum tenancy.Resources) {
	for _, headroom := range m.nodes {
		sum = sum.Add(headroom)
	}
	return sum
}

func (m *contest) held(counts func(Grant) bool) (sum tenancy.Resources) {
	for _, g := range m.running {
		if counts(g) {
			sum = sum.Add(g.Resources)
		}
	}
	return sum
}

func (m *contest) heldBy(queue string) tenancy.Resources {
	return m.held(func(g Grant) bool { return m.jobs[g.Job].Queue == queue })
}

func (m *contest) SetQueue(t *rapid.T) {
	q := NewQueue(anyQueue.Draw(t, "queue"))
	q.Weight, q.Guarantee, q.Limit = float64(rapid.IntRange(1, 3).Draw(t, "weight")), anyAmount.Draw(t, "guarantee"), anyAmount.Draw(t, "limit")
	q.PreemptAfter, q.Notice = time.Duration(rapid.IntRange(0, 3).Draw(t, "after"))*time.Second, time.Duration(rapid.IntRange(0, 5).Draw(t, "notice"))*time.Second
	m.setQueue(q)
}

func (m *contest) SetNode(t *rapid.T) {
	name := anyNode.Draw(t, "node")
	if cores := rapid.IntRange(0, 6).Draw(t, "cores"); cores < 6 {
		m.setNode(name, size(6-cores, rapid.IntRange(4, 8).Draw(t, "memory")))
		return
	}
	delete(m.nodes, name)
	m.each(func(c *Core) { c.RemoveNode(name) })
}

func (m *contest) Submit(t *rapid.T) {
	j := Job{Queue: anyQueue.Draw(t, "queue"), Priority: rapid.IntRange(0, 2).Draw(t, "priority")}
	j.ID = fmt.Sprint(j.Queue, j.Priority)
	m.ask(t, j, anyTask.Draw(t, "size"), rapid.IntRange(1, 12).Draw(t, "times"))
}

func (m *contest) End(t *rapid.T) {
	if len(m.running) == 0 {
		t.Skip()
	}
	ticket := rapid.SampledFrom(slices.Sorted(maps.Keys(m.running))).Draw(t, "grant")
	how := rapid.IntRange(0, 4).Draw(t, "how")
	if how == 4 {
		for _, g := range m.running {
			m.orphans[g.Ticket] = m.orphans[g.Ticket] || g.Job == m.running[ticket].Job
		}
		m.each(func(c *Core) { c.RemoveJob(m.running[ticket].Job) })
	}
	m.release(ticket, how == 3)
}

func (m *contest) Wait(t *rapid.T) {
	m.pass(t, time.Duration(rapid.IntRange(1, 20).Draw(t, "seconds"))*time.Second)
}

func (m *contest) Check(t *rapid.T) { m.check(t) }

// check also plays the holders: a task that is killed leaves, and asks again.
func (m *contest) check(t rapid.TB) {
	killed := m.schedule(t)
	for len(killed) > 0 {
		for _, n := range killed {
			g := m.running[n.Ticket]
			m.release(n.Ticket, false)
			if _, ok := m.cores[0].jobs[g.Job]; ok {
				m.ask(t, m.jobs[g.Job], g.Resources, 1)
			}
		}
		m.kills += len(killed)
		before := maps.Clone(m.running)
		next := m.schedule(t)
		for _, n := range killed {
			if !slices.ContainsFunc(slices.Collect(maps.Values(m.running)), func(g Grant) bool {
				_, old := before[g.Ticket]
				return !old && claimant(n) == m.jobs[g.Job].Queue
			}) {
				t.Fatalf("%+v was in vain", n)
			}
		}
		killed = next
	}
	if deadline, ok := m.cores[0].Deadline(); ok && !deadline.After(m.now) {
		t.Fatalf("the deadline %v has passed", deadline)
	}
}

func claimant(n Notice) (queue string) {
	_, _ = fmt.Sscanf(n.Reason, "queue %q", &queue)
	return queue
}

func (m *contest) schedule(t rapid.TB) (killed []Notice) {
	grants, notices := m.cores[0].Schedule(), m.cores[0].Notices()
	if !slices.Equal(grants, m.cores[1].Schedule()) || !slices.Equal(notices, m.cores[1].Notices()) {
		t.Fatal("the same calls had different outcomes")
	}
	for _, g := range grants {
		n := Node{Name: g.Node, Headroom: m.nodes[g.Node], Overcommit: m.overcommit}
		if !holds(n, append(slices.Collect(maps.Values(m.running)), g), func(o Grant) bool { return !m.orphans[o.Ticket] }) {
			t.Fatalf("%+v does not fit", g)
		}
		m.running[g.Ticket] = g
		q := m.queues[m.jobs[g.Job].Queue]
		if !m.heldBy(q.Name).Within(q.Limit.Of(m.total())) {
			t.Fatalf("%+v takes %+v over its limit", g, q)
		}
	}
	lost := map[string]tenancy.Resources{} // to other queues
	for _, n := range notices {
		g, isRunning := m.running[n.Ticket]
		warning, isWarned := m.warned[n.Ticket]
		if !isRunning || isWarned == (n.Kind == Warn) || n.Kind == Kill && warning.Due.After(m.now) {
			t.Fatalf("%+v follows %+v", n, warning)
		}
		switch delete(m.warned, n.Ticket); n.Kind {
		case Warn:
			m.warned[n.Ticket] = n
		case Kill:
			killed = append(killed, n)
			if queue := m.jobs[g.Job].Queue; queue != claimant(n) {
				lost[queue] = lost[queue].Add(g.Resources)
			}
		}
	}
	for name, size := range lost {
		if q := m.queues[name]; q.Guarantee != (Amount{}) && dominant(m.heldBy(name).Sub(size), q.Guarantee.Of(m.total())) < 1 {
			t.Fatalf("%+v is pushed below its guarantee by %v", q, killed)
		}
	}
	return killed
}

// checkSettles expects that once nothing else changes, preemption ends too.
func (m *contest) checkSettles(t rapid.TB) {
	for range 5 {
		kills := m.kills
		if m.pass(t, 2*time.Minute); m.kills == kills && len(m.warned) == 0 {
			return
		}
	}
	t.Fatalf("preemption goes on, after %d kills, with %v warned", m.kills, m.warned)
}

func (m *contest) checkNoLeak(t rapid.TB) {
	c := m.cores[0]
	for name := range m.queues {
		c.RemoveQueue(name)
	}
	for id := range m.jobs {
		c.RemoveJob(id)
	}
	for name := range m.nodes {
		c.RemoveNode(name)
	}
	for _, g := range m.running {
		c.Release(g, false)
	}
	c.Advance(m.now.Add(cooldown))
	c.Schedule()
	q := c.queues[0]
	if _, due := c.Deadline(); due || len(c.queues) > 1 || q.held != size(0, 0) || q.doomed.Add(q.swapped) != size(0, 0) || q.savingFor != nil ||
		c.total != size(0, 0) || len(c.nodes)+len(c.preemptions)+len(c.ripe)+len(c.shapes)+len(q.lanes)+len(q.kept)+q.jobs+c.prioritized > 0 {
		t.Fatalf("something is left in %+v or %+v", c, q)
	}
}

func TestQueuesAgainstModel(t *testing.T) {
	for policy := range strategies {
		t.Run(string(policy), rapid.MakeCheck(func(t *rapid.T) {
			m := newContest(policy, rapid.Uint64().Draw(t, "seed"))
			m.overcommit = anyFactor.Draw(t, "overcommit")
			for range 2 {
				t.Repeat(rapid.StateMachineActions(m))
			}
			m.checkSettles(t)
			m.checkNoLeak(t)
		}))
	}
}

// Tasks that never end hold the whole cluster when two queues ask for guarantees
// that it can meet, while their own tasks come and go.
func TestGuaranteesAreMetInBoundedTime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newContest(Current, rapid.Uint64().Draw(t, "seed"))
		m.overcommit = anyFactor.Draw(t, "overcommit")
		nodes := rapid.IntRange(2, 6).Draw(t, "nodes")
		for i := range nodes {
			m.setNode(fmt.Sprint(i), size(4, 16))
		}
		for i := range 3 {
			m.ask(t, Job{ID: fmt.Sprint(i), Queue: DefaultQueue}, size(rapid.IntRange(1, 4).Draw(t, "hog"), 1), 4*nodes)
		}
		m.check(t)

		cores := rapid.SampledFrom([]int{1, 2, 4}).Draw(t, "cores")
		for _, name := range []string{"p", "q"} {
			q := NewQueue(name)
			q.Guarantee.Resources = size(cores*rapid.IntRange(1, 2*nodes/cores).Draw(t, "tasks"), 0)
			m.setQueue(q)
			m.ask(t, Job{ID: name, Queue: name}, size(cores, 1), 100)
		}
		// One may have to wait for the other to be done with a node, and may start
		// over if the other has found no victims meanwhile.
		q := m.queues["p"]
		for range 2 * (q.PreemptAfter + 2*(q.Notice+reviewPeriod) + searchPause) / time.Second {
			m.pass(t, time.Second)
			ticket := rapid.SampledFrom(slices.Sorted(maps.Keys(m.running))).Draw(t, "ends")
			if m.jobs[m.running[ticket].Job].Queue != DefaultQueue {
				m.release(ticket, false)
				m.check(t)
			}
		}
		for _, name := range []string{"p", "q"} {
			if held, q := m.heldBy(name), m.queues[name]; held.MilliCores < q.Guarantee.MilliCores {
				t.Fatalf("%+v holds %v: %v", q, held, m.cores[0].Explain(name))
			}
		}
	})
}

func TestWaryRequestPreemptsNothing(t *testing.T) {
	c := NewOracleCore(func(node string, _ float64, d time.Duration) bool { return node == "risky" && d > time.Minute }, 1)
	etl := NewQueue("etl")
	etl.Guarantee = Amount{Percent: 100}
	c.SetQueue(etl)
	c.AddJob(Job{ID: "hog"})
	c.AddJob(Job{ID: "e", Queue: "etl"})
	c.UpdateNode(Node{Name: "calm", Capacity: size(1, 1), Headroom: size(1, 1)})
	submit(t, c, Request{Job: "hog", Resources: size(1, 1)}, 1)
	c.Schedule()
	c.UpdateNode(Node{Name: "risky", Capacity: size(1, 1), Headroom: size(1, 1)})
	submit(t, c, Request{Job: "e", Resources: size(1, 1), Length: time.Hour}, 1)

	var now time.Time
	wait := func() (notices []Notice) {
		for range 600 {
			now = now.Add(time.Second)
			c.Advance(now)
			c.Schedule()
			notices = append(notices, c.Notices()...)
		}
		return notices
	}
	if notices := wait(); len(notices) > 0 || c.Explain("e").Cause != ForSaferRoom {
		t.Fatalf("while there was room: %v; %+v", notices, c.Explain("e"))
	}
	submit(t, c, Request{Job: "hog", Resources: size(1, 1), Length: time.Second}, 1)
	if notices := wait(); len(notices) != 2 {
		t.Fatalf("once another had taken the room: %v; %+v", notices, c.Explain("e"))
	}
}

func TestRevisedLengthChangesWhereARequestMayGo(t *testing.T) {
	c := NewOracleCore(func(_ string, _ float64, d time.Duration) bool { return d > time.Minute }, 1)
	c.UpdateNode(Node{Name: "a", Capacity: size(4, 4), Headroom: size(4, 4)})
	c.AddJob(Job{ID: "j"})
	for _, group := range []string{"map", "reduce", "map"} {
		submit(t, c, Request{Job: "j", Resources: size(1, 1), Length: time.Hour, Group: group}, 1)
	}
	before := c.Schedule()
	c.Revise("j", "map", time.Second)
	if after := c.Schedule(); len(before) != 0 || len(after) != 2 || after[1].Ticket != after[0].Ticket+2 {
		t.Errorf("granted %v before and %v after", before, after)
	}
}
