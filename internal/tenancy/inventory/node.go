package inventory

import (
	"time"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
)

// A State says how lately a node has been heard from.
type State string

// The states.
const (
	Live   State = "live"
	Silent State = "silent" // out of touch, but its blocks still count
	Dead   State = "dead"   // silent for so long that its blocks are rebuilt
)

// A Description is what a node says about itself when it connects.
type Description struct {
	Name, Tenant, Env, Rack string
	Addr                    string
	Disk                    string // names the contents of its disk
	Capacity                tenancy.Resources
	Reserve, Overcommit     float64
	Protections             []string
}

// A Status is what a node says in each heartbeat.
type Status struct {
	Usage                tenancy.Usage
	Trouble              string // why Usage is unknown, if it is
	Headroom             tenancy.Resources
	Busy                 bool
	SpaceUsed, SpaceFree int64
	SpaceOver            int64   // what the tenant wants back
	DiskQueue            float64 // requests that wait for its least loaded disk
	Damage               uint64  // rises when a replica is found damaged or missing
}

// Orders are what an operator has said about a node. Under either it gets no new
// copies or tasks.
type Orders struct {
	// Draining has its copies moved elsewhere.
	Draining bool
	// Until HibernatesUntil, unless that is zero, the node may be silent without
	// being taken for dead. Its return ends that.
	HibernatesUntil time.Time
}

// Hibernating reports whether the node is expected to be away.
func (o Orders) Hibernating() bool { return !o.HibernatesUntil.IsZero() }

// A Node is a known node at one moment.
type Node struct {
	// ID stands for the node together with its disk. A reimaged node gets a new
	// one, and whatever was recorded under the old is simply gone.
	ID uint64
	Description
	Status
	Orders
	State    State
	LastSeen time.Time // zero if not in this term
}

// Available reports whether the node will take a data request.
func (n *Node) Available() bool { return n.State == Live && !n.Busy }

// Shedding reports whether copies are to leave the node.
func (n *Node) Shedding() bool { return n.Draining || n.SpaceOver > 0 }

func ordersOf(r *record.Node) Orders {
	o := Orders{Draining: r.Draining}
	if r.HibernatesUntil != 0 {
		o.HibernatesUntil = time.Unix(0, r.HibernatesUntil)
	}
	return o
}

func (n *Node) record() *record.Node {
	var until int64
	if n.Hibernating() {
		until = n.HibernatesUntil.UnixNano()
	}
	return &record.Node{
		Id: n.ID, Disk: n.Disk, Tenant: n.Tenant, Env: n.Env, Rack: n.Rack, Addr: n.Addr,
		MilliCores: n.Capacity.MilliCores, Memory: n.Capacity.Memory, Reserve: n.Reserve,
		Dead: n.State == Dead, Draining: n.Draining, HibernatesUntil: until,
	}
}

func nodeOf(name string, r *record.Node) Node {
	n := Node{ID: r.Id, State: Silent, Orders: ordersOf(r), Description: Description{
		Name: name, Disk: r.Disk, Tenant: r.Tenant, Env: r.Env, Rack: r.Rack, Addr: r.Addr,
		Capacity: tenancy.Resources{MilliCores: r.MilliCores, Memory: r.Memory}, Reserve: r.Reserve,
	}}
	if r.Dead {
		n.State = Dead
	}
	return n
}

// An Event is news of one node.
type Event struct {
	Old, New Node // Old is zero for a node never seen before
}

// Joined reports whether the node has just connected.
func (e Event) Joined() bool { return e.Old.State != Live && e.New.State == Live }

// Reimaged reports whether the node came back with another disk.
func (e Event) Reimaged() bool { return e.Old.ID != 0 && e.Old.ID != e.New.ID }
