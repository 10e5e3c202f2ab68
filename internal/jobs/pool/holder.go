package pool

import (
	"slices"

	"github.com/fallow/fallow/internal/jobs/span"
)

// A Holder is one node's buffer, and the attempts that share it.
type Holder struct {
	Node string

	held     span.Set
	buffered int64  // the weight of what no attempt has got to, as last heard
	lanes    []*run // one for each disk, each nil or being read
	lane     int    // the next to be served

	want     int64
	starving bool
	recalled bool
}

// An Order is for a holder's node.
type Order struct {
	To *Holder
	// Recall asks for Spare. Any other order answers Ask; without slices, it says
	// that no more are to be had.
	Recall bool
	Slices []Slice
}

// Join adds a holder that can read from so many disks at once.
func (p *Pool) Join(node string, disks int) *Holder {
	h := &Holder{Node: node, lanes: make([]*run, max(disks, 1))}
	p.holders = append(p.holders, h)
	return h
}

// Leave frees all that h has. None of its attempts may commit after that.
func (p *Pool) Leave(h *Holder) {
	p.holders, p.asking = without(p.holders, h), without(p.asking, h)
	p.Spare(h, span.List(h.held), 0)
	for _, r := range h.lanes {
		if r != nil {
			p.offer(&run{Slice: r.Slice})
		}
	}
}

// Ask records that h has room for more. If it is starving it is owed an answer;
// otherwise it may get none.
func (p *Pool) Ask(h *Holder, weight, buffered int64, starving bool) {
	h.want, h.buffered, h.starving = max(weight, 1), buffered, starving
	p.asking = append(without(p.asking, h), h)
}

// Spare frees what h gives back in answer to a recall. If that is nothing, h is
// not asked again until it has been granted more.
func (p *Pool) Spare(h *Holder, spans span.List, buffered int64) {
	if h.recalled {
		h.recalled = false
		p.recalls--
	}
	set := spans.Set().Within(h.held)
	if h.held, h.buffered = h.held.Without(set), buffered; len(set) == 0 {
		h.buffered = 0
	}
	p.Return(set)
}

// Orders returns what follows from the changes since it was last called.
func (p *Pool) Orders() (orders []Order) {
	for _, turn := range []struct{ starving, nearOnly bool }{{true, true}, {true, false}, {false, true}, {false, false}} {
		p.asking = slices.DeleteFunc(p.asking, func(h *Holder) bool {
			if h.starving != turn.starving || p.free == 0 {
				return false
			}
			granted := p.grant(h, turn.nearOnly)
			if len(granted) > 0 {
				orders = append(orders, Order{To: h, Slices: granted})
			}
			return len(granted) > 0
		})
	}

	// What comes back from a recall must not go to fill a buffer.
	p.asking = slices.DeleteFunc(p.asking, func(h *Holder) bool { return !h.starving })
	for i := 0; i < len(p.holders) && p.recalls < len(p.asking); i++ {
		if h := p.holders[i]; h.buffered > 0 && !h.recalled {
			h.recalled = true
			p.recalls++
			orders = append(orders, Order{To: h, Recall: true})
		}
	}
	if p.recalls == 0 {
		for _, h := range p.asking {
			orders = append(orders, Order{To: h})
		}
		p.asking = nil
	}
	return orders
}

func (p *Pool) grant(h *Holder, nearOnly bool) (granted []Slice) {
	var spans span.List
	for h.want > 0 {
		s, ok := p.next(h, nearOnly)
		if !ok {
			break
		}
		weight := p.weigh(&p.blocks[s.Block], s.Len())
		granted, spans = append(granted, s), spans.Append(s.Span)
		h.want, h.buffered = h.want-weight, h.buffered+weight
	}
	if len(granted) > 0 {
		h.held = h.held.Union(spans.Set())
		p.holders = append(without(p.holders, h), h)
	}
	return granted
}

func without[T comparable](s []T, x T) []T {
	return slices.DeleteFunc(s, func(o T) bool { return o == x })
}
