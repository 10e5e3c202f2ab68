// Package placement chooses the nodes that hold a block's copies, so that the
// copies are neither wiped nor busy together. It is pure: a Grid is a snapshot
// of the cluster, and all chance comes from the caller's generator.
//
// One set of nodes is spread wider than another if it covers more
// environments; failing that, more tenants; failing that, more racks. Among
// the widest sets, placement follows Algorithm 2 of Zhang et al., "History-Based
// Harvesting of Spare Cycles and Storage in Large-Scale Datacenters" (OSDI
// 2016): tenants fall into a 3x3 grid by reimage rate and peak CPU use, and each
// round of three copies uses no row or column twice. Beyond the paper, time
// spent busy outranks the peak, and copies that history shows all busy at once
// are drawn again.
//
// Shards outnumber the domains more often than replicas do, so for them it also
// matters how many share one: see Grid.Coded.
package placement

import (
	"slices"
	"sync"

	"github.com/fallow/fallow/internal/classify"
)

// A Node is a live node that lends disk space.
type Node struct {
	Name   string
	Tenant string
	Env    string // if empty, the tenant is an environment of its own
	Rack   string // nodes that name no rack are assumed to share one

	Capacity  int64 // bytes lent
	Free      int64 // bytes of Capacity not yet used
	Available bool  // not busy with its tenant

	Queue float64 // requests waiting for its disk
}

type node struct {
	Node
	domain [levels]int // its environment, tenant and rack, each numbered from 0
	cell   Cell
	class  class
	busy   classify.Busy
	load
}

// weight is the node's share of new copies. It is never zero, so that a cluster
// of full nodes needs no special case.
func (n *node) weight() float64 { return float64(max(n.Free, 1)) }

// A Grid is an immutable snapshot of a cluster, safe for concurrent use.
type Grid struct {
	*snapshot
	rule
}

// A snapshot is what the views of a grid share.
type snapshot struct {
	nodes  []*node
	byName map[string]*node
	cells  map[string]Cell // by tenant
	pools  [side * side]pool

	// open counts each domain's available nodes, and opened the domains with any.
	open   [levels][]int
	opened [levels]int

	mean       float64 // the share of all capacity that is used
	unbalanced bool

	widest sync.Map // shape -> the widest spread of such a block
}

// New returns the grid of the given nodes, whose names must be distinct. A
// tenant missing from tenants is assumed to have the worst peak and no reimages.
func New(nodes []Node, tenants map[string]Tenant) *Grid {
	g := &snapshot{
		nodes:  make([]*node, len(nodes)),
		byName: make(map[string]*node, len(nodes)),
	}
	backing := make([]node, len(nodes))
	for i, n := range nodes {
		backing[i].Node = n
		g.nodes[i] = &backing[i]
		g.byName[n.Name] = &backing[i]
	}
	for level, count := range numberDomains(g.nodes) {
		g.open[level] = make([]int, count)
	}
	g.weighLoads()
	g.cells = assignCells(g.nodes, tenants)
	classes := assignClasses(g.nodes, tenants, g.cells)
	for _, n := range g.nodes {
		n.cell, n.class, n.busy = g.cells[n.Tenant], classes[n.Tenant], tenants[n.Tenant].Busy
		if !n.Available {
			continue
		}
		g.pools[n.cell.index()].add(n)
		for level, d := range n.domain {
			if g.open[level][d]++; g.open[level][d] == 1 {
				g.opened[level]++
			}
		}
	}
	return &Grid{snapshot: g}
}

// Coded returns a view of the grid for the shards of blocks that bear the loss
// of parity of them. There, the widest spread puts no more than parity shards in
// any environment, tenant or rack, or else exceeds that as little and as evenly
// as it can, in that order of levels. Among such sets it is the most even.
func (g *Grid) Coded(parity int) *Grid {
	// Without parity no domain may be lost, and one shard in each is the aim.
	return &Grid{g.snapshot, rule{bearable: max(parity, 1)}}
}

// Cell returns the cell of a tenant, or false if the tenant owns no node.
func (g *Grid) Cell(tenant string) (Cell, bool) {
	c, ok := g.cells[tenant]
	return c, ok
}

// resolve returns the distinct nodes that names lists, and the distinct names
// that the grid does not know.
func (g *Grid) resolve(names []string) (known []*node, unknown []string) {
	for i, name := range names {
		if slices.Contains(names[:i], name) {
			continue
		}
		if n, ok := g.byName[name]; ok {
			known = append(known, n)
		} else {
			unknown = append(unknown, name)
		}
	}
	return known, unknown
}

func namesOf(nodes []*node) []string {
	names := make([]string, len(nodes))
	for i, n := range nodes {
		names[i] = n.Name
	}
	return names
}

// busyTogether says for how long all of the nodes were busy at once.
func busyTogether(nodes []*node) int {
	tenants := make([]classify.Busy, 0, 16)
	for _, n := range nodes {
		tenants = append(tenants, n.busy)
	}
	return classify.BusyTogether(tenants)
}
