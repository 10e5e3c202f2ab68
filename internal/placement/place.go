package placement

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/fallow/fallow/internal/fault"
)

// repairShare says that new writes leave 1/repairShare of each node to repair.
const repairShare = 20

// A Request asks for nodes to hold copies of one block.
type Request struct {
	Copies int   // wanted in all, Have included
	Size   int64 // bytes per copy

	// Writer gets the first copy of a block that has none, unless it cannot
	// take one, is strained, or the spread would suffer. It may be empty or
	// unknown.
	Writer string

	Have  []string // nodes that hold a copy already
	Avoid []string // nodes to treat as unavailable
	Full  []string // nodes to treat as having no room

	// Repair may use a node's last bytes, and takes any spread it can get.
	Repair bool
}

// Place returns nodes for the missing copies, spread as widely as the available
// nodes allow, with the writer first if it is among them. It returns fewer than
// asked if too few nodes are available, and fault.ErrUnavailable if none is.
//
// Where the spread leaves a choice, it passes over strained nodes: those with a
// long queue and, but for a repair, those that are nearly full.
//
// Diversity comes before space. A new write fails with fault.ErrNoSpace if full
// nodes would give it more copies or a wider spread, and unavailable nodes with
// room could not make up for them later. A repair fails so only if no available
// node has room.
func (g *Grid) Place(r Request, rng *rand.Rand) ([]string, error) {
	if r.Copies < 1 || r.Size < 0 {
		return nil, fault.Newf(fs.ErrInvalid, "cannot place %d copies of %d bytes", r.Copies, r.Size)
	}
	p := g.newPlan(r, rng)
	if p.missing <= 0 {
		return nil, nil
	}
	if nodes := p.sample(); nodes != nil {
		return namesOf(nodes), nil
	}
	nodes, err := p.search()
	if err != nil {
		return nil, err
	}
	if i := slices.Index(nodes, p.writer); i > 0 {
		nodes[0], nodes[i] = nodes[i], nodes[0]
	}
	return namesOf(nodes), nil
}

// A plan is a Request resolved against a Grid.
type plan struct {
	Request
	grid    *Grid
	rng     *rand.Rand
	have    []*node
	writer  *node // nil if no node is to be favoured
	missing int
}

func (g *Grid) newPlan(r Request, rng *rand.Rand) *plan {
	have, unknown := g.resolve(r.Have)
	p := &plan{Request: r, grid: g, rng: rng, have: have, missing: r.Copies - len(have) - len(unknown)}
	if len(r.Have) == 0 {
		p.writer = g.byName[r.Writer]
	}
	return p
}

func (p *plan) available(n *node) bool {
	return n.Available && !slices.Contains(p.Avoid, n.Name)
}

func (p *plan) hasRoom(n *node) bool {
	return n.room(p.Repair) >= p.Size && !slices.Contains(p.Full, n.Name)
}

func (n *node) room(repair bool) int64 {
	if repair {
		return n.Free
	}
	return n.Free - n.Capacity/repairShare
}

// Fits reports whether a new write of size bytes may go to the named node.
func (g *Grid) Fits(name string, size int64) bool {
	n := g.byName[name]
	return n != nil && n.room(false) >= size
}

func (p *plan) usable(n *node) bool { return p.available(n) && p.hasRoom(n) }

// strained lets a repair go to a nearly full node, in proportion to its free
// space: the last of a disk is kept for that.
func (p *plan) strained(n *node) bool { return n.backlogged || n.nearlyFull && !p.Repair }

func (p *plan) welcome(n *node) bool { return p.usable(n) && !p.strained(n) }

// search considers every node, where sample only tries its luck.
func (p *plan) search() ([]*node, error) {
	// The choice if space were no object. It holds a full node only if the
	// nodes with room cannot match it.
	ideal := p.grid.choose(p.have, p.candidates(p.available), p.missing)
	if len(ideal) == 0 {
		return nil, fault.Newf(fault.ErrUnavailable, "no node is available for a copy: %d live, of which %d hold one already and the rest are busy or failing",
			len(p.grid.nodes), len(p.have))
	}
	full := slices.IndexFunc(ideal, func(n *node) bool { return !p.hasRoom(n) })
	if full < 0 {
		return ideal, nil
	}
	if !p.Repair {
		if err := p.checkSpace(ideal, ideal[full]); err != nil {
			return nil, err
		}
	}

	nodes := p.grid.choose(p.have, p.candidates(p.usable), p.missing)
	switch {
	case len(nodes) > 0:
		return nodes, nil
	case p.Repair:
		return nil, fault.Newf(fault.ErrNoSpace, "no available node has room for another copy of %s", p.size())
	default:
		return nil, fault.Newf(fault.ErrUnavailable, "every node with room for a copy of %s is busy or failing", p.size())
	}
}

// checkSpace returns an error unless the nodes with room, available or not, can
// match ideal, which includes the node full.
func (p *plan) checkSpace(ideal []*node, full *node) error {
	roomy := p.grid.choose(p.have, p.candidates(p.hasRoom), len(ideal))
	const advice = "delete files or lend more space"
	if len(roomy) < len(ideal) {
		return fault.Newf(fault.ErrNoSpace, "no space for %d copies of %s: there is room for %d, and node %q is full; %s",
			p.Copies, p.size(), p.Copies-p.missing+len(roomy), full.Name, advice)
	}
	roomy = slices.Concat(p.have, roomy)
	got, want := p.grid.spreadOf(roomy), p.grid.spreadOf(slices.Concat(p.have, ideal))
	if p.grid.coded() {
		// One small, full environment must not stop writes that are safe without it.
		clear(got[levels:])
		clear(want[levels:])
	}
	if !got.narrower(want) {
		return nil
	}
	tier := 0
	for got[tier] == want[tier] {
		tier++
	}
	level := tier % levels
	// Name a full node whose domain is short of copies, where there is one.
	wanted := slices.Concat(p.have, ideal)
	for _, n := range ideal {
		if held := sharing(roomy, n, level); !p.hasRoom(n) && (held == 0 || p.grid.coded() && held < sharing(wanted, n, level)) {
			full = n
		}
	}
	domains := [levels]string{"environments", "tenants", "racks"}[level]
	if p.grid.coded() {
		return fault.Newf(fault.ErrNoSpace, "no space to spread %d shards of %s evenly over the %s: %s is full; %s",
			p.Copies, p.size(), domains, describe(full, level), advice)
	}
	return fault.Newf(fault.ErrNoSpace, "no space for copies of %s in %d different %s: the nodes with room reach %d, and %s is full; %s",
		p.size(), want[tier], domains, got[tier], describe(full, level), advice)
}

func (p *plan) size() string { return humanize.IBytes(uint64(p.Size)) }

// describe names a node and its domain at the given level.
func describe(n *node, level int) string {
	switch {
	case level == rackLevel:
		return fmt.Sprintf("node %q in rack %q", n.Name, n.Rack)
	case level == envLevel && n.Env != "":
		return fmt.Sprintf("node %q in environment %q", n.Name, n.Env)
	default:
		return fmt.Sprintf("node %q of tenant %q", n.Name, n.Tenant)
	}
}

// candidates returns the nodes that pass keep and hold no copy yet.
func (p *plan) candidates(keep func(*node) bool) []candidate {
	var total float64
	for _, n := range p.grid.nodes {
		total += n.weight()
	}
	mean := total / float64(len(p.grid.nodes))

	candidates := make([]candidate, 0, len(p.grid.nodes))
	for _, n := range p.grid.nodes {
		if !keep(n) || slices.Contains(p.have, n) {
			continue
		}
		c := candidate{node: n}
		if p.hasRoom(n) {
			c.merit[roomTier] = 1
		}
		if !p.strained(n) {
			c.merit[easeTier] = 1
		}
		if n == p.writer {
			c.merit[favourTier] = 1
		}
		// In a race of exponential times, each runner wins in proportion to
		// its rate.
		c.merit[luckTier] = int(meritScale / (1 + p.rng.ExpFloat64()*mean/n.weight()))
		candidates = append(candidates, c)
	}
	return candidates
}
