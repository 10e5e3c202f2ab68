package scheduler

import (
	"fmt"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// Tasks never end, and ask again when they are killed.
func TestPreemptionSettles(t *testing.T) {
	type ask struct {
		queue    string
		priority int
		size     tenancy.Resources
		times    int
	}
	for name, test := range map[string]struct {
		nodes      []tenancy.Resources
		guarantees map[string]tenancy.Resources
		asks       []ask
	}{
		// q takes one of p's small tasks, which displaces the large one that met p's
		// guarantee. So p takes the room back, and the large one returns.
		"a victim passes its loss on": {
			nodes:      []tenancy.Resources{size(4, 8)},
			guarantees: map[string]tenancy.Resources{"p": size(0, 4)},
			asks:       []ask{{"q", 1, size(1, 1), 4}, {"q", 0, size(1, 3), 1}, {"p", 0, size(1, 1), 1}, {"p", 2, size(1, 1), 3}, {"p", 1, size(1, 3), 4}},
		},
		// p and q are measured by their memory, so the odd core changes nothing for either.
		"equals trade a task that counts for neither": {
			nodes:      []tenancy.Resources{size(12, 24)},
			guarantees: map[string]tenancy.Resources{"r": size(9, 0)},
			asks: []ask{
				{"r", 0, size(9, 0), 1}, {"p", 0, size(1, 4), 1}, {"q", 0, size(1, 4), 1},
				{"p", 0, size(1, 0), 1}, {"q", 0, size(1, 0), 1}, {"p", 0, size(1, 40), 1}, {"q", 0, size(1, 40), 1},
			},
		},
	} {
		for policy := range strategies {
			t.Run(name+"/"+string(policy), func(t *testing.T) {
				m := newContest(policy, 1)
				for i, headroom := range test.nodes {
					m.setNode(fmt.Sprint(i), headroom)
				}
				for _, name := range []string{"p", "q", "r"} {
					q := NewQueue(name)
					q.Guarantee.Resources, q.PreemptAfter, q.Notice = test.guarantees[name], time.Second, time.Second
					m.setQueue(q)
				}
				for _, a := range test.asks {
					m.ask(t, Job{ID: fmt.Sprint(a.queue, a.priority), Queue: a.queue, Priority: a.priority}, a.size, a.times)
					m.check(t)
				}
				m.checkSettles(t)
				m.checkNoLeak(t)
			})
		}
	}
}

// The limit is being saved for low when high asks, so high waits for the next
// review, which both warns a victim for it and lets it have virtual room on b.
func TestNothingIsKilledForARequestThatTheReviewServes(t *testing.T) {
	m := newContest(Current, 1)
	q := NewQueue("p")
	q.Limit.Resources, q.PreemptAfter, q.Notice = size(3, 0), 0, 0
	m.setQueue(q)
	m.overcommit = 1.5
	m.setNode("a", size(2, 1))
	m.ask(t, Job{ID: "low", Queue: "p"}, size(2, 1), 2)
	m.pass(t, 2*starveWait)
	m.setNode("b", size(2, 2))
	m.ask(t, Job{ID: "hog", Queue: DefaultQueue}, size(2, 1), 1)
	m.check(t)
	m.ask(t, Job{ID: "high", Queue: "p", Priority: 1}, size(1, 1), 1)
	m.pass(t, time.Minute)
	if m.kills > 0 || m.heldBy("p") != size(3, 2) {
		t.Errorf("%v run, after %d kills", m.running, m.kills)
	}
}
