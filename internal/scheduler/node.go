package scheduler

import (
	"iter"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

type node struct {
	Node
	allocated tenancy.Resources
	readyAt   time.Time // the end of its cooldown
	claimant  *shape    // the shape for which it is being drained, if any

	containers []*container
	preemption *preemption       // under way here, if any; never beside a claimant
	doomed     tenancy.Resources // of allocated, what is being preempted

	// offer is what any request may take now. Only refresh changes it.
	offer tenancy.Resources
	ranks ranks
	track *forecast.Track // nil unless the policy needs it

	// spare is the real and virtual room that is not promised, or zero if the node
	// does not overcommit. Only refresh changes it, and each counts as a version.
	spare   tenancy.Resources
	version uint64

	class         *class // nil once the node is removed
	inClass, rack *seat  // rack is nil if the node names none
}

// UpdateNode adds a node or records its latest state. Grants that no longer fit
// its headroom stand: evicting them is up to the node.
func (c *Core) UpdateNode(update Node) {
	n, ok := c.nodes[update.Name]
	if !ok {
		n = &node{}
		c.nodes[update.Name] = n
	}
	if n.class != nil {
		c.total = c.total.Sub(atLeastZero(n.Headroom))
	}
	c.total = c.total.Add(atLeastZero(update.Headroom))
	if n.class != nil && n.Tenant == update.Tenant && n.Rack == update.Rack {
		n.class.count(n, -1)
		n.Node = update
		n.class.count(n, +1)
	} else {
		if n.class != nil {
			n.class.remove(n)
		}
		n.Node = update
		c.classFor(n).add(n)
	}
	c.observe(n)
	if s := n.claimant; s != nil && !s.size.Within(n.Headroom) {
		c.dropClaim(s)
	}
	c.refresh(n)
}

// RemoveNode stops placing containers on a node. Its grants count against it
// until they are released, also if it comes back: they may still be running.
func (c *Core) RemoveNode(name string) {
	n, ok := c.nodes[name]
	if !ok || n.class == nil {
		return
	}
	n.class.remove(n)
	c.total = c.total.Sub(atLeastZero(n.Headroom))
	if n.claimant != nil {
		c.dropClaim(n.claimant)
	}
	c.refresh(n)
}

// Allocated returns the total of the unreleased grants on a node.
func (c *Core) Allocated(node string) tenancy.Resources {
	if n, ok := c.nodes[node]; ok {
		return n.allocated
	}
	return tenancy.Resources{}
}

func atLeastZero(r tenancy.Resources) tenancy.Resources {
	return tenancy.Resources{MilliCores: max(r.MilliCores, 0), Memory: max(r.Memory, 0)}
}

// couldHold reports whether any node would have room for size if it were empty.
func (c *Core) couldHold(size tenancy.Resources) bool {
	for n := range c.liveNodes() {
		if size.Within(n.Headroom) {
			return true
		}
	}
	return false
}

func (c *Core) isCooling(n *node) bool { return n.readyAt.After(c.now) }

// room is what n could take now, were it not claimed or promised.
func (c *Core) room(n *node) tenancy.Resources { return c.roomBelow(n.Headroom, n) }

// allRoom is room, with the virtual room too.
func (c *Core) allRoom(n *node) tenancy.Resources { return c.roomBelow(n.ceiling(), n) }

func (c *Core) roomBelow(most tenancy.Resources, n *node) tenancy.Resources {
	if c.isCooling(n) || !n.allocated.Within(most) {
		return tenancy.Resources{}
	}
	return most.Sub(n.allocated)
}

// refresh must follow every change to a node. It brings the indexes up to date
// and wakes the requests that the node could now take.
func (c *Core) refresh(n *node) {
	n.spare, n.version = tenancy.Resources{}, n.version+1
	if n.class == nil {
		if n.allocated == (tenancy.Resources{}) && !slices.Contains(c.cooling, n) && c.nodes[n.Name] == n {
			delete(c.nodes, n.Name)
		}
		return
	}
	room, all := c.room(n), c.allRoom(n)
	if p := n.preemption; p != nil && p.promised > 0 {
		// Only what the victims will not cover is held back, so the containers that
		// run beside them may still be replaced by their own queues.
		size, free, kept := p.lane.shape.size, all, atLeastZero(p.reserved().Sub(n.doomed))
		room, all = atLeastZero(room.Sub(kept)), atLeastZero(all.Sub(kept))
		if size.Within(free) && (len(p.victims) == 0 || !size.Within(all)) {
			c.ripe = append(c.ripe, n)
		}
	}
	if n.overcommits() {
		n.spare = all
	}
	if s := n.claimant; s != nil {
		n.class.setOffer(n, tenancy.Resources{}, ranks{})
		c.advertise(n)
		s.blocked = s.blocked && !s.size.Within(room)
		return
	}
	n.class.setOffer(n, room, c.ranks(n, room))
	c.advertise(n)
	for _, s := range c.shapes {
		s.blocked = s.blocked && !s.size.Within(room)
		s.unclaimable = s.unclaimable && !s.size.Within(n.Headroom)
	}
	c.unpark(func(r *request) bool { return r.Resources.Within(all) && !slices.Contains(r.Avoid, n.Name) })
}

// liveNodes yields the nodes that have not been removed. Unlike that of a map,
// its order is the same on every run.
func (c *Core) liveNodes() iter.Seq[*node] {
	return func(yield func(*node) bool) {
		for _, k := range c.classes {
			for _, s := range k.all.seats {
				if !yield(s.node) {
					return
				}
			}
		}
	}
}
