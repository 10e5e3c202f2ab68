package scheduler

import (
	"io/fs"
	"math/rand/v2"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy"
)

// A Core is the scheduler as a state machine. Its owner tells it the time with
// Advance, tells it what happened, and collects the outcome with Schedule. The
// same seed and calls give the same grants. It is not safe for concurrent use.
type Core struct {
	strategy strategy
	rng      *rand.Rand
	now      time.Time
	sequence uint64 // numbers tickets and turns

	nodes   map[string]*node
	classes []*class          // the last one holds the tenants that no other lists
	classOf map[string]*class // by tenant
	cooling []*node           // in the order in which they will be ready

	overcommitted bool // some node has offered virtual room

	total    tenancy.Resources // the live nodes' headroom
	scale    tenancy.Resources // total, as of scaledAt
	scaledAt time.Time

	queues      []*queue // the first is the default
	prioritized int      // jobs whose priority is not zero
	reviewAt    time.Time
	preemptions []*preemption // oldest first
	ripe        []*node       // where promised room may have come free
	notices     []Notice

	jobs    map[string]*job
	waiting map[Ticket]*request
	shapes  []*shape
	parked  []*request // waiting, but in no shape: only nodes that they avoid have room
	granted map[Ticket]*container

	history map[string]*forecast.Track // by tenant
	watched map[string]watched         // by node
	oracle  Oracle
	usual   [forecast.Horizons]float64 // the risk that recent containers ran

	runs       []Run // oldest first
	byDuration []Run // sorted, and without the latest few
	newRuns    int

	pools []*pool // scratch space for pick
}

// A container is a grant as the core remembers it. Its job and node may have
// been removed since.
type container struct {
	Grant
	job      *job
	node     *node
	started  time.Time
	serial   uint64 // higher for the younger
	doomedBy *queue // that is preempting it, if any
}

// NewCore returns a scheduler without nodes or jobs. The policy must be one that
// ParsePolicy accepts, or empty for the default.
func NewCore(p Policy, seed uint64) *Core {
	if p == "" {
		p = DefaultPolicy
	}
	if _, err := ParsePolicy(string(p)); err != nil {
		panic(err)
	}
	c := &Core{
		strategy: strategies[p],
		rng:      rand.New(rand.NewPCG(seed, 0)),
		nodes:    make(map[string]*node),
		jobs:     make(map[string]*job),
		waiting:  make(map[Ticket]*request),
		granted:  make(map[Ticket]*container),
		watched:  make(map[string]watched),
	}
	c.SetClasses(classify.Result{})
	c.SetQueue(NewQueue(DefaultQueue))
	return c
}

func (c *Core) next() uint64 {
	c.sequence++
	return c.sequence
}

// Advance moves the core's time forward to now.
func (c *Core) Advance(now time.Time) {
	if !now.After(c.now) {
		return
	}
	c.now = now
	for len(c.cooling) > 0 && !c.isCooling(c.cooling[0]) {
		n := c.cooling[0]
		c.cooling = c.cooling[1:]
		c.refresh(n)
	}
	c.unpark(func(r *request) bool { return !c.holdsOut(r) })
}

// Deadline returns the next time at which Advance alone could let Schedule make
// a grant or issue a notice, or false if there is none.
func (c *Core) Deadline() (deadline time.Time, ok bool) {
	deadline, ok = c.reviewAt, !c.reviewAt.IsZero()
	if len(c.cooling) > 0 && (!ok || c.cooling[0].readyAt.Before(deadline)) {
		deadline, ok = c.cooling[0].readyAt, true
	}
	for _, r := range c.parked {
		if !ok || r.avoidUntil.Before(deadline) {
			deadline, ok = r.avoidUntil, true
		}
	}
	return deadline, ok
}

// Submit queues a request. Its job must have been added.
func (c *Core) Submit(r Request) (Ticket, error) {
	j, ok := c.jobs[r.Job]
	if !ok {
		return 0, fault.Newf(fs.ErrNotExist, "job %q is not known to the scheduler", r.Job)
	}
	if r.Resources.MilliCores <= 0 || r.Resources.Memory < 0 {
		return 0, fault.Newf(fs.ErrInvalid, "job %q asks for %d millicores and %d bytes; a container needs some CPU, and its memory cannot be negative",
			r.Job, r.Resources.MilliCores, r.Resources.Memory)
	}
	if len(j.waiting) == 0 {
		j.turn = c.next()
		if j.held.MilliCores == 0 && len(j.classes) == 0 {
			c.chooseClasses(j) // nodes may have joined or emptied since it last tried
		}
	}
	w := &request{Request: r, ticket: Ticket(c.next()), job: j, submitted: c.now, avoidUntil: c.now.Add(avoidWait)}
	c.waiting[w.ticket], j.waiting[w.ticket] = w, w
	c.enqueue(w)
	return w.ticket, nil
}

// Cancel withdraws a request, if it is still waiting.
func (c *Core) Cancel(t Ticket) {
	r, ok := c.waiting[t]
	if !ok {
		return
	}
	delete(c.waiting, t)
	delete(r.job.waiting, t)
	if r.line != nil {
		c.dequeue(r)
	} else {
		c.parked = without(c.parked, r)
	}
}

// Schedule grants every waiting request that can be placed now, fairest first.
// If there are queues or priorities, collect Notices after it.
func (c *Core) Schedule() []Grant {
	c.rescale()
	grants := c.place(nil)
	if c.reviewIfDue() {
		grants = c.conclude(grants)
	}
	return grants
}

// place adds to grants until no more can be made.
func (c *Core) place(grants []Grant) []Grant {
	for {
		grants = c.redeem(grants)
		c.claimForStarving()
		s := c.nextShape()
		if r := c.nextVirtual(s); r != nil {
			grants = c.placeVirtual(r, grants)
			continue
		}
		if s == nil {
			return grants
		}
		r := s.head()
		n := c.locate(r, r.Avoid)
		if n == nil && len(r.Avoid) > 0 {
			if n = c.locate(r, nil); n != nil {
				if other := c.locateVirtual(r, r.Avoid); other != nil {
					n = other
				} else if c.holdsOut(r) && c.fitsElsewhere(r) {
					c.park(r)
					continue
				}
			}
		}
		if n == nil {
			s.blocked = true
			continue
		}
		grants = append(grants, c.grant(r, n))
	}
}

func (c *Core) grant(r *request, n *node) Grant {
	g := Grant{Ticket: r.ticket, Job: r.Job, Node: n.Name, Resources: r.Resources}
	held := &container{Grant: g, job: r.job, node: n, started: c.now, serial: c.next()}
	c.granted[g.Ticket], n.containers = held, append(n.containers, held)
	n.allocated = n.allocated.Add(g.Resources)
	c.refresh(n)
	c.noteServed(r.line.shape)
	c.Cancel(r.ticket)
	c.charge(r.job, g.Resources)
	return g
}

// Release ends a grant, even one whose job or node has been removed. If the
// container was evicted, its node cools down. A second release does nothing.
func (c *Core) Release(g Grant, evicted bool) {
	held, ok := c.granted[g.Ticket]
	if !ok {
		return
	}
	delete(c.granted, g.Ticket)
	held.doom(nil)
	c.charge(held.job, tenancy.Resources{}.Sub(held.Resources))
	c.sweep(held.job.queue)
	n := held.node
	if n.preemption != nil {
		n.preemption.victims = without(n.preemption.victims, held)
	}
	n.containers = without(n.containers, held)
	n.allocated = n.allocated.Sub(held.Resources)
	if evicted {
		n.readyAt = c.now.Add(cooldown)
		c.cooling = append(without(c.cooling, n), n)
	}
	c.refresh(n)
}
