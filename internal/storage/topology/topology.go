// Package topology shows the storage layer its nodes: where they are, what
// their tenants are like, and how to reach their replicas.
package topology

import (
	"cmp"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxAge bounds how far a map's free space may lag behind the heartbeats.
	maxAge = 500 * time.Millisecond
	// presumedFree keeps a node that has yet to report from passing for full.
	presumedFree = 1 << 30
)

// A Topology makes maps of the cluster as it changes.
type Topology struct {
	// Encryption may be set before the first map is made.
	Encryption transfer.Encryption

	nodes    *inventory.Inventory
	tenants  func() *catalog.Edition
	tokenKey func(node, disk string) []byte

	mu      sync.Mutex
	latest  *Map
	version uint64
	edition *catalog.Edition
	made    time.Time
}

// New returns the topology of nodes. tokenKey gives the key of a node's tokens.
func New(nodes *inventory.Inventory, tenants func() *catalog.Edition, tokenKey func(node, disk string) []byte) *Topology {
	return &Topology{nodes: nodes, tenants: tenants, tokenKey: tokenKey}
}

// Map returns a map that has every node's current state.
func (t *Topology) Map() *Map {
	t.mu.Lock()
	defer t.mu.Unlock()
	version, edition := t.nodes.Version(), t.tenants()
	if t.latest == nil || version != t.version || edition != t.edition || time.Since(t.made) > maxAge {
		t.latest = NewMap(t.nodes.Nodes(), edition, t.tokenKey)
		t.latest.Settling, t.latest.encryption = t.nodes.Settling(), t.Encryption
		t.version, t.edition, t.made = version, edition, time.Now()
	}
	return t.latest
}

// A Map is the cluster at one moment. It never changes.
type Map struct {
	*placement.Grid
	// Settling is set while silent nodes may only be looking for a new leader.
	Settling bool
	// Silent is how many nodes are neither live nor dead.
	Silent int

	encryption transfer.Encryption
	lenders    int
	byID       map[uint64]*inventory.Node
	byName     map[string]*inventory.Node
	byHost     map[string][]string
	tokenKey   func(node, disk string) []byte
}

// NewMap returns the map of the given nodes. Dead ones are not on it.
func NewMap(nodes []inventory.Node, tenants *catalog.Edition, tokenKey func(node, disk string) []byte) *Map {
	m := &Map{byID: map[uint64]*inventory.Node{}, byName: map[string]*inventory.Node{}, byHost: map[string][]string{}, tokenKey: tokenKey}
	var sites []placement.Node
	for i := range nodes {
		n := &nodes[i]
		if n.State == inventory.Dead {
			continue
		}
		host, _, _ := net.SplitHostPort(n.Addr)
		m.byID[n.ID], m.byName[n.Name], m.byHost[host] = n, n, append(m.byHost[host], n.Name)
		if n.State == inventory.Silent {
			m.Silent++
		}
		free := n.SpaceFree
		if n.LastSeen.IsZero() {
			free = presumedFree
		} else if n.Shedding() {
			free = 0
		}
		// A node that lends no space, or is to stop, has no part in what spread is possible.
		if n.SpaceUsed+free > 0 && !n.Draining {
			sites = append(sites, placement.Node{
				Name: n.Name, Tenant: n.Tenant, Env: n.Env, Rack: n.Rack,
				Capacity: n.SpaceUsed + free, Free: free, Queue: n.DiskQueue, Available: n.Available() && !n.Hibernating(),
			})
		}
	}
	habits := map[string]placement.Tenant{}
	for _, p := range tenants.Profiles {
		habits[p.Tenant] = placement.Tenant{ReimageRate: tenants.Reimages[p.Tenant].Rate, Peak: p.Peak, Busy: p.Busy}
	}
	m.Grid, m.lenders = placement.New(sites, habits), len(sites)
	return m
}

// Node returns the node with the given id, or nil if it is dead or reimaged.
func (m *Map) Node(id uint64) *inventory.Node { return m.byID[id] }

// Named returns the node with the given name, or nil if it is dead.
func (m *Map) Named(name string) *inventory.Node { return m.byName[name] }

// On returns the names of the nodes at an IP address.
func (m *Map) On(host string) []string { return m.byHost[host] }

// Names returns the names of those nodes that are on the map.
func (m *Map) Names(ids []uint64) []string {
	var names []string
	for _, id := range ids {
		if n := m.byID[id]; n != nil {
			names = append(names, n.Name)
		}
	}
	return names
}

// Staying is Names without the nodes that are shedding their copies.
func (m *Map) Staying(ids []uint64) []string {
	return slices.DeleteFunc(m.Names(ids), func(name string) bool { return m.byName[name].Shedding() })
}

// Fits reports whether a new write of size bytes may go to the named node.
func (m *Map) Fits(name string, size int64) bool {
	return m.Grid.Fits(name, size) && !m.byName[name].Hibernating()
}

// Peer returns n's address with a token for grant.
func (m *Map) Peer(n *inventory.Node, grant *wire.Grant) *wire.Peer {
	grant.Sealed = m.encryption.Covers(n.Addr)
	return &wire.Peer{Node: n.Name, Addr: n.Addr, Sealed: grant.Sealed, Token: transfer.Sign(m.tokenKey(n.Name, n.Disk), grant)}
}

// Known returns how many nodes lend space and are not dead.
func (m *Map) Known() int { return m.lenders }

// Copies returns the copies of a block's parts, which have consecutive ids, with
// tokens to read them: the most promising first, and equals in random order.
func (m *Map) Copies(id uint64, parts ...*record.Block) []*wire.Copy {
	var copies []*wire.Copy
	for i, b := range parts {
		copies = m.appendCopies(copies, id+uint64(i), b)
	}
	rand.Shuffle(len(copies), func(i, j int) { copies[i], copies[j] = copies[j], copies[i] })
	slices.SortStableFunc(copies, func(a, b *wire.Copy) int { return cmp.Compare(a.State, b.State) })
	return copies
}

func (m *Map) appendCopies(copies []*wire.Copy, id uint64, b *record.Block) []*wire.Copy {
	for i, node := range slices.Concat(b.Nodes, b.Damaged) {
		n := m.byID[node]
		if n == nil {
			continue
		}
		read := &wire.ReadGrant{Gen: b.Gen, Length: b.Length}
		c := &wire.Copy{Tenant: n.Tenant, Env: n.Env, Rack: n.Rack, Peer: m.Peer(n, &wire.Grant{Block: id, Right: &wire.Grant_Read{Read: read}})}
		switch {
		case i >= len(b.Nodes):
			c.State = wire.Copy_DAMAGED
		case n.State == inventory.Silent:
			c.State = wire.Copy_SILENT
		case n.Busy:
			c.State = wire.Copy_BUSY
		}
		c.Shard = b.GetShard().GetIndex()
		copies = append(copies, c)
	}
	return copies
}
