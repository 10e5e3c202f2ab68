package repair

// maxQueued bounds the blocks remembered at each urgency. Those beyond it are
// found again by a sweep.
const maxQueued = 1 << 18

// maxStrikes bounds the rest after a failure, at 1<<maxStrikes rounds.
const maxStrikes = 6

// A queue holds the blocks that need attention, the most urgent first. A block
// in it is waiting, being worked on, or parked for some rounds.
type queue struct {
	tickets    map[uint64]*ticket
	waiting    [healthy][]uint64 // may name blocks that have since moved on
	parked     map[uint64]int    // block to the rounds it has yet to sit out
	counts     [healthy]int
	overflowed bool
}

type ticket struct {
	urgency urgency
	state   ticketState
	failed  []string // nodes that could not take a copy
	strikes int      // failed steps since the last that succeeded
}

type ticketState int

const (
	waiting ticketState = iota
	working
	workingAgain // changed meanwhile
	parked
)

func newQueue() *queue { return &queue{tickets: map[uint64]*ticket{}, parked: map[uint64]int{}} }

// add makes a block wait at the given urgency, which must not be healthy.
func (q *queue) add(id uint64, u urgency) {
	t := q.tickets[id]
	switch {
	case t == nil && q.counts[u] >= maxQueued:
		q.overflowed = true
		return
	case t == nil:
		t = new(ticket)
		q.tickets[id] = t
	case t.state == waiting && t.urgency == u:
		return
	default:
		q.counts[t.urgency]--
	}
	t.urgency = u
	q.counts[u]++
	if t.state == working || t.state == workingAgain {
		t.state = workingAgain
		return
	}
	q.wait(id, t)
}

func (q *queue) wait(id uint64, t *ticket) {
	t.state = waiting
	delete(q.parked, id)
	q.waiting[t.urgency] = append(q.waiting[t.urgency], id)
}

// next takes the most urgent waiting block, with the nodes that have failed it.
// The caller must end its turn with done, park or strike.
func (q *queue) next() (id uint64, failed []string, ok bool) {
	for u := range q.waiting {
		for len(q.waiting[u]) > 0 {
			id, q.waiting[u] = q.waiting[u][0], q.waiting[u][1:]
			if t := q.tickets[id]; t != nil && t.state == waiting && t.urgency == urgency(u) {
				t.state = working
				return id, t.failed, true
			}
		}
	}
	return 0, nil, false
}

// done drops a block, unless it was added again during its turn.
func (q *queue) done(id uint64) {
	t := q.tickets[id]
	if t.state == workingAgain {
		t.strikes = 0
		q.wait(id, t)
		return
	}
	q.counts[t.urgency]--
	delete(q.tickets, id)
}

// park sets a block aside for a round, noting the nodes that have failed it.
func (q *queue) park(id uint64, failed []string) {
	t := q.tickets[id]
	if t.failed = failed; t.state == workingAgain {
		q.wait(id, t)
		return
	}
	t.state = parked
	q.parked[id] = 1
}

// strike is park for twice as many rounds each time, since a block that is
// beyond repair would otherwise be copied in vain, over and over.
func (q *queue) strike(id uint64, failed []string) {
	q.park(id, failed)
	if t := q.tickets[id]; t.state == parked {
		q.parked[id], t.strikes = 1<<t.strikes, min(t.strikes+1, maxStrikes)
	}
}

// unpark ends a round.
func (q *queue) unpark() {
	for id := range q.parked {
		if q.parked[id]--; q.parked[id] == 0 {
			q.wait(id, q.tickets[id])
		}
	}
}
