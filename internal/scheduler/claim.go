package scheduler

import "slices"

// On a full cluster, room comes free in small pieces, and small requests take
// each one before enough has gathered for a large request. So a shape that has
// been overtaken for starveWait claims a node, which takes no other container
// until the shape gets a grant, there or elsewhere.
//
// A node that overcommits keeps only the shape's size, and lends out the rest.
//
// Only being overtaken counts, not waiting: a job that waits because it holds
// more than the others is owed nothing.

// noteServed records that the head of served is being granted.
func (c *Core) noteServed(served *shape) {
	for _, s := range c.shapes {
		if !s.overtaken && !s.wary && !s.capped() && s.before(served) {
			s.overtaken, s.starvesAt = true, c.now.Add(starveWait)
		}
	}
	served.overtaken = false
	c.dropClaim(served)
}

// claimForStarving gives each starving shape the node that lacks the least.
func (c *Core) claimForStarving() {
	for _, s := range c.shapes {
		if s.overtaken && (s.capped() || c.obstructsGuarantee(s)) {
			s.overtaken = false
			c.dropClaim(s)
		}
		if !s.overtaken || s.claim != nil || s.unclaimable || s.starvesAt.After(c.now) {
			continue
		}
		var most float64
		for n := range c.liveNodes() {
			if n.claimant != nil || n.preemption != nil || !s.size.Within(n.Headroom) {
				continue
			}
			room := n.offer
			if n.overcommits() {
				room = n.spare
				room.MilliCores = min(room.MilliCores, n.allowance(s.head().job))
			}
			share := float64(room.MilliCores) / float64(s.size.MilliCores)
			if s.size.Memory > 0 {
				share = min(share, float64(room.Memory)/float64(s.size.Memory))
			}
			if s.claim == nil || share > most {
				s.claim, most = n, share
			}
		}
		if s.claim == nil {
			s.unclaimable = true
			continue
		}
		s.claim.claimant = s
		c.refresh(s.claim)
	}
}

// obstructsGuarantee reports whether s's claim keeps room from a queue that is
// below its guarantee, and would only preempt s to get it back.
func (c *Core) obstructsGuarantee(s *shape) bool {
	return s.claim != nil && !s.lanes[0].queue.short && slices.ContainsFunc(c.shapes, func(o *shape) bool {
		return o.lanes[0].queue.short && o.blocked && !o.wary && !o.capped() && o.size.Within(c.allRoom(s.claim))
	})
}

func (c *Core) dropClaim(s *shape) {
	if n := s.claim; n != nil {
		s.claim, n.claimant = nil, nil
		c.refresh(n)
	}
}
