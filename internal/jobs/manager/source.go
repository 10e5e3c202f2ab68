package manager

import (
	"cmp"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/pool"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// longestStreamed is about when a node closes an attempt's input by itself.
	longestStreamed = time.Minute
	// leastAtStake is the uncommitted work that is worth saving from a forecast rise.
	leastAtStake = 10 * time.Second
)

// A source is the input of a stage that streams it. Such a stage has as many attempts
// as it gets containers, and each one that commits becomes a task.
type source struct {
	pool    *pool.Pool
	blocks  []*record.Piece
	slice   int64
	oneFile bool
	// byReference is set if attempts read their slices themselves.
	byReference bool

	conduits map[*pool.Holder]*conduit
	byNode   map[string]*conduit // of those, the ones that work
	waiting  []*try
	running  int
	asked    int // requests so far
	width    int // the most that could run at once
	unused   int // the least index of a task that no attempt has had
	freed    []int
	declined bool // a container was of no use, so no more are asked for until something changes

	shunned []string
	streak  int // failures since the command was last seen to work
	losses  int // of attempts with their nodes, likewise
	widest  int // the most tries that have run at once
}

func (d *driver) loadSource(v *journal.View, s *stage, slice int64) *source {
	src := &source{slice: slice, conduits: map[*pool.Holder]*conduit{}, byNode: map[string]*conduit{}, oneFile: true, byReference: s.SQL != nil}
	var blocks []pool.Block
	for _, b := range journal.Scan[record.Split](v, d.key(record.Inputs, s)) {
		p := b.Pieces[0]
		src.blocks, blocks = append(src.blocks, p), append(blocks, pool.Block{Length: p.Length, Near: b.Near, Compressed: input.Compressed(p.Path)})
		src.oneFile = src.oneFile && p.File == src.blocks[0].File
	}
	var committed span.List
	prefix := d.key(record.Splits, s)
	for key, split := range journal.Scan[record.Split](v, prefix) {
		index := int(key.NumAfter(prefix))
		d.graph.Add(s.task(index))
		committed, src.unused = append(committed, span.FromFlat(split.Spans)...), index+1
	}
	src.pool = pool.New(blocks, slice, committed.Set())
	return src
}

// piece names a slice in terms of its file.
func (src *source) piece(s pool.Slice) *wire.Piece {
	p := wirePiece(src.blocks[s.Block])
	p.Offset, p.Length = p.Offset+src.pool.Offset(s), s.Len()
	return p
}

// supply sends the pool's orders, and keeps a request in line for each slice that
// no attempt is there for.
func (d *driver) supply(s *stage) {
	src := s.source
	for _, o := range src.pool.Orders() {
		src.conduits[o.To].pass(src, o)
	}
	if src.pool.Left() == 0 && src.running == 0 {
		d.graph.Close(s.index)
	}
	want := 0
	if left := src.pool.Slices() - src.running; left > 0 && d.graph.Ready(s.index) {
		if src.width == 0 {
			src.width = int(widthOf(d.spare().MilliCores, s.Stage))
		}
		// One more than fit finds the nodes that have joined since.
		if want = min(left, max(src.width-src.running, 1)); s.SQL != nil {
			want = min(left, src.width-src.running)
		}
	}
	src.withdraw(want)
	for len(src.waiting) < want && !src.declined && d.tries < maxTries {
		length, group := d.lengths.of(s.task(-1))
		t := &try{stage: s}
		src.asked++
		if !d.launch(t, scheduler.Request{Near: src.pool.Near(src.asked), Avoid: src.shunned, Length: min(cmp.Or(length, longestStreamed), longestStreamed), Group: group}) {
			return
		}
		t.losses, src.waiting = src.losses/max(src.widest, 1), append(src.waiting, t)
	}
}

// withdraw leaves no more than n tries waiting.
func (src *source) withdraw(n int) {
	for len(src.waiting) > n {
		src.waiting[len(src.waiting)-1].cancel(errUnneeded)
		src.waiting = src.waiting[:len(src.waiting)-1]
	}
}

// declines reports whether a container on a node would get no input, as when all that
// is left has failed there. Attempts would start there, and end empty, one after another.
func (src *source) declines(node string) bool {
	useless := src.running > 0 && !src.pool.Offers(node)
	src.declined = src.declined || useless
	return useless
}

// attach gives a try that has its container an index and its node's stream.
func (d *driver) attach(t *try) {
	src := t.stage.source
	src.waiting = slices.DeleteFunc(src.waiting, func(o *try) bool { return o == t })
	src.running++
	src.widest = max(src.widest, src.running)
	if n := len(src.freed); n > 0 {
		t.index, src.freed = src.freed[n-1], src.freed[:n-1]
	} else {
		t.index, src.unused = src.unused, src.unused+1
	}
	if src.byNode[t.node] == nil {
		src.byNode[t.node] = d.openConduit(src, t.node)
	}
	t.conduit = src.byNode[t.node]
	t.conduit.tries++
}

// detach settles the input of a try that has ended, with the attempt a if it had one.
func (d *driver) detach(t *try, a *record.Attempt) {
	src := t.stage.source
	if t.conduit == nil {
		src.waiting = slices.DeleteFunc(src.waiting, func(o *try) bool { return o == t })
		return
	}
	src.running--
	src.declined = false
	switch a.GetState() {
	case record.Attempt_SUCCEEDED:
		src.pool.Commit(t.taken)
		if len(t.taken) > 0 { // or it says nothing of the command or the node
			src.streak, src.losses = 0, 0
			src.shunned = slices.DeleteFunc(slices.Clone(src.shunned), func(node string) bool { return node == t.node })
		}
	case record.Attempt_FAILED:
		d.blame(t, a)
	case record.Attempt_LOST:
		src.losses++
		fallthrough
	default:
		src.pool.Return(t.taken)
	}
	if a.GetState() != record.Attempt_SUCCEEDED {
		src.freed = append(src.freed, t.index)
	}
	// What an attempt had that gave no result comes back only now.
	if t.conduit.tries--; t.conduit.tries == 0 {
		t.conduit.close(src)
	}
}

// blame frees the input of a failed attempt. The stage's retries are spent when some
// byte has failed too often. But a command that fails at once gets through so little
// that it would rarely see a byte twice, so they are also spent when every container
// has had as many failures, and none has lasted much longer.
func (d *driver) blame(t *try, a *record.Attempt) {
	s, src := t.stage, t.stage.source
	src.streak++
	for o := range s.tries {
		if o.conduit != nil && time.Since(o.began) > 2*time.Since(t.began)+time.Second {
			src.streak = 0
		}
	}
	failures := max(src.pool.Fail(t.taken, t.node), src.streak/src.widest)
	if failures > s.Retries {
		d.giveUp(a, failures)
	}
	if !slices.Contains(src.shunned, t.node) {
		src.shunned = append(slices.Clone(src.shunned), t.node)
	}
	src.withdraw(0) // for requests that hold out for other nodes
}

// closeEarly has a try that streams commit what it has.
func (t *try) closeEarly(reason string) {
	if t.conduit != nil && t.number != 0 && !t.closing {
		t.closing = true
		t.conduit.send(&wire.StreamOrder{Order: &wire.StreamOrder_Close{Close: &wire.CloseAttempt{Attempt: t.number, Reason: reason}}})
	}
}

func (d *driver) heedForecast(s *stage) {
	for t := range s.tries {
		if t.conduit != nil && !t.closing && time.Since(t.began) >= leastAtStake && d.Scheduler.Threatened(t.grant) {
			t.closeEarly("the tenant is likely to want its room back")
		}
	}
}
