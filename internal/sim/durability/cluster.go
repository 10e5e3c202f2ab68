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

const none = -1

type node struct {
	held []int32
	// wanting holds those of its blocks that lack copies, by how many they have.
	// Each waits at all its nodes, so an entry may be out of date.
	wanting [][]int32
}

// A cluster is one scheme's blocks on a fleet. A shard counts as a copy.
type cluster struct {
	Result
	store  *fleet.Store
	places []int32 // for each block in turn, its holders and then none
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
	nodes := make([]node, len(f))
	for i := range nodes {
		nodes[i].wanting = make([][]int32, store.Pieces())
	}
	return &cluster{
		Result: Result{Scheme: store.Scheme}, store: store,
		places: make([]int32, blocks*store.Pieces()), nodes: nodes,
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

// block returns a place for each copy that a block should have.
func (c *cluster) block(id int32) []int32 { return c.places[int(id)*c.Pieces():][:c.Pieces()] }

// holders returns the nodes that the server believes to hold a block.
func (c *cluster) holders(id int32) []int32 {
	b := c.block(id)
	if i := slices.Index(b, none); i >= 0 {
		return b[:i]
	}
	return b
}

func (c *cluster) add(id int32, nodes []int32) {
	b := c.block(id)
	for i := copy(b, nodes); i < len(b); i++ {
		b[i] = none
	}
	for _, n := range nodes {
		c.nodes[n].held = append(c.nodes[n].held, id)
	}
}

func (c *cluster) wipe(n int32) {
	c.store.Wipe(n)
	c.wiped[n], c.active[n] = true, false
	clear(c.nodes[n].wanting)
}

// notice drops a wiped node's copies, and counts the wipe against its tenant.
func (c *cluster) notice(n int32) {
	for _, id := range c.nodes[n].held {
		b := c.holders(id)
		left := len(b) - 1
		b[slices.Index(b, n)] = b[left]
		b[left] = none
		switch left {
		case c.Needed() - 1:
			c.Lost++
		case c.Needed():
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
	copies := c.holders(id)
	if len(copies) == c.Pieces() || len(copies) < c.Needed() {
		return
	}
	for _, n := range copies {
		if !c.wiped[n] {
			queue := &c.nodes[n].wanting[len(copies)]
			*queue, c.active[n] = append(*queue, id), true
		}
	}
}

// repair has each node send up to quota copies. Rebuilding a shard reads as many
// others as make up a block, which is all charged to the holder that takes it on.
func (c *cluster) repair(quota int) {
	var again []int32
	for n, active := range c.active {
		for sent := 0; active && sent < quota; sent++ {
			id, ok := c.next(int32(n))
			if !ok {
				break
			}
			have := c.holders(id)
			to, ok := c.store.Repair(have, int32(n))
			if !ok {
				queue := &c.nodes[n].wanting[len(have)]
				*queue = append(*queue, id)
				c.stalled, c.active[n] = append(c.stalled, int32(n)), false
				break
			}
			c.block(id)[len(have)], c.nodes[to].held = to, append(c.nodes[to].held, id)
			c.Rebuilt++
			if len(have)+1 < c.Pieces() {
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
	for copies := c.Needed(); copies < c.Pieces(); copies++ {
		for queue := &c.nodes[n].wanting[copies]; len(*queue) > 0; {
			id := (*queue)[0]
			*queue = (*queue)[1:]
			if len(c.holders(id)) == copies && c.readable(id) {
				return id, true
			}
		}
	}
	c.active[n] = false
	return 0, false
}

// readable reports whether enough of a block's holders really have their copies.
func (c *cluster) readable(id int32) bool {
	intact := 0
	for _, n := range c.holders(id) {
		if !c.wiped[n] {
			intact++
		}
	}
	return intact >= c.Needed()
}
