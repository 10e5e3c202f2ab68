package scheduler

import (
	"slices"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

// A need is what a node must be to take a container.
type need struct {
	size  tenancy.Resources
	avoid []string
}

func (w need) metBy(n *node) bool {
	return w.size.Within(n.offer) && !slices.Contains(w.avoid, n.Name)
}

// A pool indexes a set of nodes by what they offer, so that an update or a
// weighted draw takes logarithmic time and a search skips what cannot fit.
type pool struct {
	seats []*seat
	// tree is a complete binary tree with its root at 1. Its second half is the
	// leaves, one for each seat and the rest empty.
	tree []summary
}

// A seat is a node's membership of a pool.
type seat struct {
	node  *node
	pool  *pool
	index int
}

func newPool() *pool { return &pool{tree: make([]summary, 2)} }

func (p *pool) add(n *node) *seat {
	s := &seat{n, p, len(p.seats)}
	p.seats = append(p.seats, s)
	if len(p.seats) > len(p.tree)/2 {
		p.tree = make([]summary, 2*len(p.tree))
		for _, s := range p.seats {
			s.update()
		}
	}
	s.update()
	return s
}

// leave removes the seat from its pool.
func (s *seat) leave() {
	p := s.pool
	last := p.seats[len(p.seats)-1]
	p.seats[s.index], last.index = last, s.index
	last.update()
	p.seats = slices.Delete(p.seats, len(p.seats)-1, len(p.seats))
	p.set(len(p.seats), summary{})
}

// update tells the pool that the node's offer has changed.
func (s *seat) update() { s.pool.set(s.index, summarize(s.node.offer, s.node.ranks)) }

func (p *pool) set(index int, leaf summary) {
	i := len(p.tree)/2 + index
	p.tree[i] = leaf
	for i /= 2; i > 0; i /= 2 {
		p.tree[i].merge(&p.tree[2*i], &p.tree[2*i+1])
	}
}

func (p *pool) cores() int64 { return p.tree[1].cores }

// mayHold is false if no node of the pool has room for size.
func (p *pool) mayHold(size tenancy.Resources) bool { return p.tree[1].mayHold(size) }

// nodeAt returns the node at offset x when the millicores on offer in the pools
// lie end to end.
func nodeAt(pools []*pool, x int64) *node {
	for x >= pools[0].cores() {
		x -= pools[0].cores()
		pools = pools[1:]
	}
	p, i := pools[0], 1
	for i < len(p.tree)/2 {
		if i *= 2; x >= p.tree[i].cores {
			x -= p.tree[i].cores
			i++
		}
	}
	return p.seats[i-len(p.tree)/2].node
}

// walk visits the nodes that meet want, starting with the branches that offer
// the most cores. The visitor may raise want to cut the walk short.
func (p *pool) walk(want *need, visit func(*node)) { p.walkFrom(1, want, visit) }

func (p *pool) walkFrom(i int, want *need, visit func(*node)) {
	if !p.tree[i].mayHold(want.size) {
		return
	}
	if leaves := len(p.tree) / 2; i >= leaves {
		if n := p.seats[i-leaves].node; want.metBy(n) {
			visit(n)
		}
		return
	}
	first := 2 * i
	if p.tree[first+1].mostCores > p.tree[first].mostCores {
		first++
	}
	p.walkFrom(first, want, visit)
	p.walkFrom(first^1, want, visit)
}

// descend visits the nodes under tree[i] that meet want, starting with the
// branches of least rank, and leaving out those whose least is not promising.
func (p *pool) descend(i int, want *need, h forecast.Horizon, promising func(float32) bool, visit func(*node)) {
	if !p.tree[i].mayHold(want.size) || !promising(p.tree[i].least[h]) {
		return
	}
	if leaves := len(p.tree) / 2; i >= leaves {
		if n := p.seats[i-leaves].node; want.metBy(n) {
			visit(n)
		}
		return
	}
	first := 2 * i
	if p.tree[first+1].least[h] < p.tree[first].least[h] {
		first++
	}
	p.descend(first, want, h, promising, visit)
	p.descend(first^1, want, h, promising, visit)
}
