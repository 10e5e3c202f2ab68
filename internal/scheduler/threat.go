package scheduler

// Threatened reports whether the tenant of g's node will, more likely than not,
// take g's room within the next two minutes. It is false if the grant has been
// released, or if the policy keeps no history.
func (c *Core) Threatened(g Grant) bool {
	held, ok := c.granted[g.Ticket]
	if !ok || held.node.track == nil {
		return false
	}
	// Eviction goes youngest first, so later containers make no difference.
	var own, all int64
	n := held.node
	for _, v := range n.containers {
		all += v.Resources.MilliCores
		if v.job == held.job {
			own += v.Resources.MilliCores
		}
		if v == held {
			break
		}
	}
	return n.track.Imminent(n.limitFor(own, all))
}

// limitFor returns the use above which n's tenant leaves too little for a job
// that holds own millicores, of all that are held there.
func (n *node) limitFor(own, all int64) float64 {
	return 1 - n.Reserve - max(float64(own), float64(all)/n.factor())/float64(max(n.Capacity.MilliCores, 1))
}

func (n *node) factor() float64 {
	if n.Overcommit > 1 { // false for NaN too
		return n.Overcommit
	}
	return 1
}
