package fleet

import (
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement"
)

const (
	maxPerRack = 2
	// luckyDraws is how many nodes are tried at random before all are looked at.
	luckyDraws = 16
)

// stock places copies as HDFS does by default. It knows racks, but no tenants.
type stock struct {
	*Store
	rng    *rand.Rand
	all    []int32
	racks  []Group
	rackOf []int32
}

func newStock(s *Store, rng *rand.Rand) *stock {
	p := &stock{Store: s, rng: rng, racks: s.fleet.Racks()}
	p.rackOf = s.fleet.GroupOf(p.racks)
	for n := range s.fleet {
		p.all = append(p.all, int32(n))
	}
	return p
}

func (*stock) survey(map[string]placement.Tenant) {}

func (p *stock) write(nodes []int32, writer int32) ([]int32, error) {
	last := writer
	if p.accepts(writer) {
		nodes = append(nodes, writer)
	}
	for len(nodes) < p.Pieces() {
		n, ok := p.repair(nodes, last)
		if !ok {
			return nil, fault.Newf(fault.ErrNoSpace, "no node has room for copy %d", len(nodes)+1)
		}
		nodes, last = append(nodes, n), n
	}
	return nodes, nil
}

// repair puts a second copy in another rack than the first. The third joins
// source in its rack, unless the first two share one. Others go anywhere.
func (p *stock) repair(have []int32, source int32) (int32, bool) {
	if p.Coded() {
		return p.acrossRacks(have)
	}
	perRack := maxPerRack
	switch {
	case len(have) == 1:
		perRack = 1
	case len(have) <= 2:
		if n, ok := p.draw(p.racks[p.rackOf[source]].Nodes, have, perRack); ok {
			return n, true
		}
	}
	if n, ok := p.draw(p.all, have, perRack); ok {
		return n, true
	}
	return p.draw(p.all, have, MaxCopies) // there are too few racks
}

// acrossRacks puts a shard in a rack that has as few as any with room, as HDFS's
// BlockPlacementPolicyRackFaultTolerant sets out to.
func (p *stock) acrossRacks(have []int32) (int32, bool) {
	fewest := 0
	if len(have) >= len(p.racks) {
		held := make([]int, len(p.racks))
		for _, n := range have {
			held[p.rackOf[n]]++
		}
		fewest = slices.Min(held)
	}
	for held := fewest; held <= len(have); held++ {
		if n, ok := p.draw(p.all, have, held+1); ok {
			return n, true
		}
	}
	return 0, false
}

// draw returns one of the nodes, at random, that can join have without putting
// more than perRack copies in its rack.
func (p *stock) draw(nodes, have []int32, perRack int) (int32, bool) {
	unfit := func(n int32) bool {
		inRack := 1
		for _, h := range have {
			if p.rackOf[h] == p.rackOf[n] {
				inRack++
			}
		}
		return inRack > perRack || !p.accepts(n) || slices.Contains(have, n)
	}
	for range luckyDraws {
		if n := nodes[p.rng.IntN(len(nodes))]; !unfit(n) {
			return n, true
		}
	}
	fit := slices.DeleteFunc(slices.Clone(nodes), unfit)
	if len(fit) == 0 {
		return 0, false
	}
	return fit[p.rng.IntN(len(fit))], true
}
