package repair

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

func TestPlan(t *testing.T) {
	const a, b, c, besideB, silent, dead = 1, 2, 3, 4, 5, 6
	var nodes []inventory.Node
	for i, n := range []struct {
		name, tenant string
		state        inventory.State
	}{
		{"a", "a", inventory.Live}, {"b", "b", inventory.Live}, {"c", "c", inventory.Live},
		{"beside b", "b", inventory.Live}, {"silent", "silent", inventory.Silent}, {"dead", "dead", inventory.Dead},
	} {
		nodes = append(nodes, inventory.Node{
			ID: uint64(i + 1), State: n.state, Description: inventory.Description{Name: n.name, Tenant: n.tenant, Env: n.tenant, Rack: n.tenant},
		})
	}
	cluster := topology.NewMap(nodes, new(catalog.Edition), nil)
	type ids = []uint64
	abc := []string{"a", "b", "c"}

	for _, test := range []struct {
		name           string
		replicas       uint32
		whole, damaged ids
		avoid          []string
		urgency        urgency
		step           step
	}{
		{"all is well", 3, ids{a, b, c}, nil, nil, healthy, step{}},
		{"a silent node counts", 3, ids{a, b, silent}, nil, nil, healthy, step{}},
		{"a dead one does not", 3, ids{a, b, dead}, nil, nil, twoCopies, step{copyTo: "c"}},
		{"nor does a damaged copy", 3, ids{a, b}, ids{c}, nil, twoCopies, step{copyTo: "c"}},
		{"any spread is better than none", 3, ids{a, b}, nil, []string{"c"}, twoCopies, step{copyTo: "beside b"}},
		{"damaged copies are sources", 3, nil, ids{a, b}, []string{"a", "b", "beside b"}, lastCopy, step{copyTo: "c"}},
		{"no source", 3, ids{silent, dead}, nil, nil, lastCopy, step{}},
		{"no target", 6, ids{a, b, c, besideB}, nil, nil, short, step{}},
		{"narrow", 3, ids{a, b, besideB}, nil, nil, untidy, step{copyTo: "c"}},
		{"the dead are forgotten unchecked", 3, ids{a, dead, b, c}, nil, nil, untidy, step{keep: abc}},
		{"deleting takes a check", 3, ids{a, b, c}, ids{besideB}, nil, untidy, step{keep: abc, verify: true}},
		{"which a silent node cannot make", 3, ids{a, b, silent}, ids{c}, nil, untidy, step{}},
	} {
		block := &record.Block{Length: 1, Replicas: test.replicas, Nodes: test.whole, Damaged: test.damaged}
		u, s := assess(cluster, block), step{}
		if u != healthy {
			s = plan(cluster, block, test.avoid, rand.New(rand.NewPCG(1, 2)))
		}
		if u != test.urgency || !reflect.DeepEqual(s, test.step) {
			t.Errorf("%s: urgency %d and step %+v, want %d and %+v", test.name, u, s, test.urgency, test.step)
		}
	}
}

// expectTurns takes all that waits.
func expectTurns(t *testing.T, q *queue, want ...uint64) {
	t.Helper()
	var got []uint64
	for id, _, ok := q.next(); ok; id, _, ok = q.next() {
		got = append(got, id)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("took %v, want %v", got, want)
	}
}

func TestQueueOrder(t *testing.T) {
	q := newQueue()
	for id, u := range []urgency{untidy, twoCopies, lastCopy, short, twoCopies, untidy, lastCopy} {
		q.add(uint64(id), u)
	}
	q.add(5, lastCopy)
	q.add(2, untidy)
	q.add(1, twoCopies)
	expectTurns(t, q, 6, 5, 1, 4, 3, 0, 2)

	// A block has one turn at a time, but no change to it is missed.
	q.add(6, short)
	expectTurns(t, q)
	q.done(6)
	q.done(5)
	q.park(1, nil)
	q.park(4, nil)
	q.add(4, lastCopy)
	expectTurns(t, q, 4, 6)
	q.unpark()
	expectTurns(t, q, 1)
}

func TestQueueIsBoundedAtEachUrgency(t *testing.T) {
	q := newQueue()
	for id := range uint64(maxQueued + 1) {
		q.add(id+1, untidy)
	}
	q.add(0, lastCopy)
	if id, _, _ := q.next(); id != 0 || !q.overflowed || len(q.tickets) != maxQueued+1 {
		t.Errorf("block %d is first of %d, and overflowed is %v", id, len(q.tickets), q.overflowed)
	}
}
