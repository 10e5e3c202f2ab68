package scheduler

import (
	"fmt"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// A Notice tells the holder of a grant about its preemption. Each one replaces
// the last, and none follows Kill.
type Notice struct {
	Ticket Ticket
	Kind   NoticeKind
	Reason string    // names the queue that needs the room
	Due    time.Time // when Kill will follow Warn, give or take a second
}

// A NoticeKind says what the holder of a grant should do.
type NoticeKind string

// The kinds.
const (
	Warn  NoticeKind = "warn"  // finish by Due if you can
	Spare NoticeKind = "spare" // carry on: the warning is withdrawn
	Kill  NoticeKind = "kill"  // stop now, and release the grant as not evicted
)

// Notices returns those that Schedule has issued since the last call.
func (c *Core) Notices() []Notice {
	notices := c.notices
	c.notices = nil
	return notices
}

// A preemption makes room on one node for some of one lane's requests.
//
// The room is promised to the lane rather than to any request, since a queue's
// own containers come and go during the notice, and take its requests with them.
type preemption struct {
	demand
	node     *node
	promised int          // containers; nobody else is offered their room
	takers   []*job       // whose allowances the last review counted on, one for each
	victims  []*container // warned, and not yet killed
	due      time.Time
	begun    time.Time
}

func (p *preemption) reserved() tenancy.Resources {
	return times(p.lane.shape.size, float64(p.promised))
}

// promise adds one container to p, at the cost of the given victims.
func (p *preemption) promise(victims []*container) {
	taker := p.takerOn(p.node)
	taker.provided++
	p.promised, p.takers = p.promised+1, append(p.takers, taker.job)
	p.lane.provide()
	p.victims = append(p.victims, victims...)
	for _, v := range victims {
		v.doom(p.lane.queue)
	}
}

// doom counts v as good as gone, for the given queue; or with nil, no longer so.
func (v *container) doom(by *queue) {
	count := func(op func(a, b tenancy.Resources) tenancy.Resources) {
		if q := v.job.queue; v.doomedBy != nil {
			v.node.doomed, q.doomed = op(v.node.doomed, v.Resources), op(q.doomed, v.Resources)
			v.job.keep(op(tenancy.Resources{}, tenancy.Resources{}.Sub(v.Resources)))
			if v.doomedBy == q {
				q.swapped = op(q.swapped, v.Resources)
			}
		}
	}
	count(tenancy.Resources.Sub)
	v.doomedBy = by
	count(tenancy.Resources.Add)
}

// preempt warns the victims, and promises their room on n to d's lane.
func (c *Core) preempt(d demand, n *node, victims []*container) {
	p := n.preemption
	if p == nil {
		p = &preemption{demand: d, node: n, begun: c.now, due: c.now.Add(d.lane.queue.Notice)}
		for _, o := range c.preemptions {
			// It may count on the part of the limit that an earlier one frees.
			if o.ground == byPriority && o.lane.queue == d.lane.queue && o.due.After(p.due) {
				p.due = o.due
			}
		}
		n.preemption, c.preemptions = p, append(c.preemptions, p)
		if n.claimant != nil {
			c.dropClaim(n.claimant)
		}
	}
	p.promise(victims)
	c.notify(p, Warn, victims)
	c.refresh(n)
}

func (c *Core) notify(p *preemption, kind NoticeKind, victims []*container) {
	if len(victims) == 0 {
		return
	}
	reason := fmt.Sprintf("queue %q %s", p.lane.queue.Name, p.ground)
	for _, v := range victims {
		c.notices = append(c.notices, Notice{v.Ticket, kind, reason, p.due})
	}
}

// confirmPreemptions makes the case for each preemption afresh, from the victims
// that it has warned, and spares those that it no longer needs or may take.
func (c *Core) confirmPreemptions() {
	for _, p := range c.preemptions {
		for _, v := range p.victims {
			v.doom(nil)
		}
	}
	c.preemptions = slices.DeleteFunc(c.preemptions, func(p *preemption) bool {
		warned := p.victims
		p.victims, p.takers, p.promised = nil, nil, 0
		for c.isOwed(p.demand) {
			victims, ok := c.victimsAmong(warned, p.demand, p.node)
			if !ok {
				break
			}
			p.promise(victims)
		}
		c.notify(p, Spare, slices.DeleteFunc(warned, func(v *container) bool { return v.doomedBy != nil }))
		if p.promised == 0 {
			p.node.preemption = nil
		}
		c.refresh(p.node)
		return p.promised == 0
	})
}

func (c *Core) isOverdue(p *preemption) bool { return len(p.victims) > 0 && !p.due.After(c.now) }

// killOverdue must follow confirmPreemptions with no grant between, so that
// nothing is killed in vain.
func (c *Core) killOverdue() {
	for _, p := range c.preemptions {
		if c.isOverdue(p) {
			p.noteKills()
			c.notify(p, Kill, p.victims)
			p.victims = nil // they stay doomed until they are released
		}
	}
}

// redeem grants the promised room that has come free. It goes to the first in the
// lane that is allowed it, even if that would avoid the node, or be wary of it: it
// has been paid for.
func (c *Core) redeem(grants []Grant) []Grant {
	for len(c.ripe) > 0 {
		n := c.ripe[0]
		c.ripe = c.ripe[1:]
		p := n.preemption
		if p == nil || p.promised == 0 || p.lane.waiting == 0 || n.class == nil {
			continue
		}
		q, size := p.lane.queue, p.lane.shape.size
		taker := p.lane.taker(n, nil, func(*line) bool { return true })
		if taker != nil && size.Within(c.allRoom(n)) && q.held.Add(size).Within(q.limit) {
			p.promised--
			grants = append(grants, c.grant(taker.requests[0], n))
		}
	}
	return grants
}
