package durability

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/sim/fleet"
)

const (
	// Repair runs in rounds. A copy takes a whole one, and fails if its sender
	// is wiped meanwhile.
	round         = 2 * time.Minute
	roundsPerHour = int(time.Hour / round)
)

// A block lists the nodes that the server believes to hold it, then none.
type block [fleet.MaxCopies]int32

const none = -1

func (b *block) nodes() []int32 {
	if i := slices.Index(b[:], none); i >= 0 {
		return b[:i]
	}
	return b[:]
}

type node struct {
	held []int32
	// wanting holds those of its blocks that lack copies, by how many they have.
	// Each waits at all its nodes, so an entry may be out of date.
	wanting [fleet.MaxCopies][]int32
}

// A cluster is one scheme's blocks on a fleet.
type cluster struct {
	Result
	store  *fleet.Store
	blocks []block
	nodes  []node
	active []bool // the node has blocks wanting
	wiped  []bool // and it has not been noticed yet
	// stalled nodes found no room for a copy, which only a returning node can change.
	stalled []int32

	tenants  []fleet.Group
	tenantOf []int32
	habits   map[string]placement.Tenant
}

func newCluster(f fleet.Fleet, store *fleet.Store, blocks int, habits map[string]placement.Tenant) *cluster {
	tenants := f.Tenants()
	return &cluster{
		Result: Result{Scheme: store.Scheme}, store: store,
		blocks: make([]block, blocks), nodes: make([]node, len(f)),
		active: make([]bool, len(f)), wiped: make([]bool, len(f)),
		tenants: tenants, tenantOf: f.GroupOf(tenants), habits: maps.Clone(habits),
	}
}

// replay applies events, and repairs until they are over.
func (c *cluster) replay(ctx context.Context, events []event, repairRate int) error {
	nextSurvey, newRoom := 0, false
	for r := 0; len(events) > 0 && ctx.Err() == nil; r++ {
		due := 0
		for due < len(events) && events[due].at <= time.Duration(r)*round {
			due++
		}
		// Nodes fall before this round's copies are done, and what the server
		// learns is acted on in the next.
		for _, e := range events[:due] {
			if e.what == wiped {
				c.wipe(e.node)
			}
		}
		if newRoom && len(c.stalled) > 0 {
			for _, n := range c.stalled {
				c.active[n] = true
			}
			c.stalled, nextSurvey = nil, r
		}
		if slices.Contains(c.active, true) {
			if r >= nextSurvey {
				c.store.Survey(c.habits)
				nextSurvey, newRoom = r+roundsPerHour, false
			}
			c.repair(repairRate*(r+1)/roundsPerHour - repairRate*r/roundsPerHour)
		}
		for _, e := range events[:due] {
			switch e.what {
			case wiped:
				c.wipe(e.node) // again, in case it has just returned
			case noticed:
				c.notice(e.node)
			case returned:
				c.store.Return(e.node)
				newRoom = true
			}
		}
		events = events[due:]
	}
	return ctx.Err()
}

func (c *cluster) add(id int32, nodes []int32) {
	b := &c.blocks[id]
	for i := copy(b[:], nodes); i < len(b); i++ {
		b[i] = none
	}
	for _, n := range nodes {
		c.nodes[n].held = append(c.nodes[n].held, id)
	}
}

func (c *cluster) wipe(n int32) {
	c.store.Wipe(n)
	c.wiped[n], c.active[n] = true, false
	clear(c.nodes[n].wanting[:])
}

// notice drops a wiped node's copies, and counts the wipe against its tenant.
func (c *cluster) notice(n int32) {
	for _, id := range c.nodes[n].held {
		b := &c.blocks[id]
		copies := b.nodes()
		left := len(copies) - 1
		b[slices.Index(copies, n)] = b[left]
		b[left] = none
		switch left {
		case 0:
			c.Lost++
		case 1:
			c.LastCopy++
		}
		c.enqueue(id)
	}
	c.nodes[n].held, c.wiped[n] = c.nodes[n].held[:0], false

	tenant := c.tenants[c.tenantOf[n]]
	h := c.habits[tenant.Name]
	h.ReimageRate += 1 / float64(len(tenant.Nodes))
	c.habits[tenant.Name] = h
}

// enqueue makes a block that lacks copies wait at each node that can send it.
func (c *cluster) enqueue(id int32) {
	copies := c.blocks[id].nodes()
	if len(copies) == c.Replicas {
		return
	}
	for _, n := range copies {
		if !c.wiped[n] {
			queue := &c.nodes[n].wanting[len(copies)]
			*queue, c.active[n] = append(*queue, id), true
		}
	}
}

// repair has each node send up to quota copies.
func (c *cluster) repair(quota int) {
	var again []int32
	for n, active := range c.active {
		for sent := 0; active && sent < quota; sent++ {
			id, ok := c.next(int32(n))
			if !ok {
				break
			}
			b := &c.blocks[id]
			have := b.nodes()
			to, ok := c.store.Repair(have, int32(n))
			if !ok {
				queue := &c.nodes[n].wanting[len(have)]
				*queue = append(*queue, id)
				c.stalled, c.active[n] = append(c.stalled, int32(n)), false
				break
			}
			b[len(have)], c.nodes[to].held = to, append(c.nodes[to].held, id)
			c.Rebuilt++
			if len(have)+1 < c.Replicas {
				again = append(again, id)
			}
		}
	}
	for _, id := range again {
		c.enqueue(id)
	}
}

// next takes the node's block that has the fewest copies, if any lacks some.
func (c *cluster) next(n int32) (int32, bool) {
	for copies := 1; copies < c.Replicas; copies++ {
		for queue := &c.nodes[n].wanting[copies]; len(*queue) > 0; {
			id := (*queue)[0]
			*queue = (*queue)[1:]
			if len(c.blocks[id].nodes()) == copies {
				return id, true
			}
		}
	}
	c.active[n] = false
	return 0, false
}
