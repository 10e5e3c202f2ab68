package fleet

import (
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/placement"
)

// production asks package placement, as the server does.
type production struct {
	*Store
	rng   *rand.Rand
	nodes Fleet
	index map[string]int32
	grid  *placement.Grid
	have  []string
}

func newProduction(s *Store, rng *rand.Rand) *production {
	p := &production{Store: s, rng: rng, nodes: slices.Clone(s.fleet), index: map[string]int32{}}
	for i, n := range s.fleet {
		p.index[n.Name] = int32(i)
	}
	return p
}

func (p *production) survey(habits map[string]placement.Tenant) {
	for i := range p.nodes {
		n := &p.nodes[i]
		n.Capacity, n.Free, n.Available = int64(p.room)*blockSize, int64(p.room-p.held[i])*blockSize, !p.away[i]
	}
	p.grid = placement.New(p.nodes, habits)
	if p.Coded() {
		p.grid = p.grid.Coded(p.Parity)
	}
}

func (p *production) write(nodes []int32, writer int32) ([]int32, error) {
	return p.place(nodes, placement.Request{Copies: p.Pieces(), Size: blockSize, Writer: p.nodes[writer].Name})
}

func (p *production) repair(have []int32, _ int32) (int32, bool) {
	p.have = p.have[:0]
	for _, n := range have {
		p.have = append(p.have, p.nodes[n].Name)
	}
	var buf [MaxCopies]int32
	nodes, err := p.place(buf[:0], placement.Request{Copies: p.Pieces(), Size: blockSize, Have: p.have, Repair: true})
	if err != nil {
		return 0, false
	}
	return nodes[0], true
}

// place asks until all the nodes that it is given accept a copy.
func (p *production) place(nodes []int32, r placement.Request) ([]int32, error) {
	for {
		names, err := p.grid.Place(r, p.rng)
		if err != nil {
			return nil, err
		}
		nodes = nodes[:0]
		for _, name := range names {
			switch n := p.index[name]; {
			case p.accepts(n):
				nodes = append(nodes, n)
			case p.away[n]:
				r.Avoid = append(r.Avoid, name)
			default:
				r.Full = append(r.Full, name)
			}
		}
		if len(nodes) == len(names) {
			return nodes, nil
		}
	}
}
