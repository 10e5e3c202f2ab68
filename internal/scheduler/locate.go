package scheduler

import "slices"

// locate returns the best node for r that is not in avoid, or nil.
func (c *Core) locate(r *request, avoid []string) *node {
	if n := r.line.shape.claim; n != nil && r.Resources.Within(c.room(n)) && !slices.Contains(avoid, n.Name) {
		return n
	}
	want := need{r.Resources, avoid}
	switch {
	case c.oracle != nil:
		return c.locateByOracle(r, want)
	case c.strategy.wary:
		return c.locateByRisk(r, want)
	}
	if n := c.locateIn(r.job.classes, want, r.Near); n != nil {
		return n
	}
	return c.locateIn(c.classes, want, r.Near)
}

// locateIn tries the nodes of the given classes, nearest to the data first.
func (c *Core) locateIn(classes []*class, want need, near []string) *node {
	if !slices.ContainsFunc(classes, func(k *class) bool { return k.all.mayHold(want.size) }) {
		return nil
	}
	for _, name := range near {
		if n, ok := c.nodes[name]; ok && want.metBy(n) && slices.Contains(classes, n.class) {
			return n
		}
	}
	for _, name := range near {
		if holder, ok := c.nodes[name]; ok && holder.rack != nil {
			if n := c.pick(classes, want, func(k *class) *pool { return k.racks[holder.Rack] }); n != nil {
				return n
			}
		}
	}
	return c.pick(classes, want, func(k *class) *pool { return k.all })
}

// pick lets the policy choose from one pool of each class.
func (c *Core) pick(classes []*class, want need, poolOf func(*class) *pool) *node {
	c.pools = c.pools[:0]
	for _, k := range classes {
		if p := poolOf(k); p != nil && p.mayHold(want.size) {
			c.pools = append(c.pools, p)
		}
	}
	if len(c.pools) == 0 {
		return nil
	}
	if c.strategy.rank == nil {
		return c.strategy.pick(c.pools, want, c.rng)
	}
	var best choice
	for _, p := range c.pools {
		c.search(p, want, 0, 0, &best)
	}
	return best.node
}

// holdsOut reports whether r would still rather wait than use a node it avoids.
func (c *Core) holdsOut(r *request) bool { return r.avoidUntil.After(c.now) }

// fitsElsewhere reports whether a node that r does not avoid could ever hold it.
func (c *Core) fitsElsewhere(r *request) bool {
	for n := range c.liveNodes() {
		if r.Resources.Within(n.Capacity) && !slices.Contains(r.Avoid, n.Name) {
			return true
		}
	}
	return false
}
