// Package inventory owns the server's list of nodes: who each one is, whether
// it is alive, and what it said last.
package inventory

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
)

const (
	// silentAfter is how long a connected node may go without a heartbeat.
	silentAfter = 10 * time.Second
	// settling is how long after a term begins nodes may still be on their way.
	settling = 5 * time.Second
	tick     = 250 * time.Millisecond
)

// Inventory is safe for concurrent use. Nothing in it waits for a disk except
// Join, and Run when it records a death.
type Inventory struct {
	journal   *journal.Journal
	deadAfter time.Duration
	began     time.Time
	version   atomic.Uint64
	ordering  sync.RWMutex

	mu        sync.Mutex
	nodes     map[string]*Node
	sessions  map[string]*Session
	observers []func(Event)
}

// Open loads the known nodes, all of them silent or dead until they connect.
func Open(j *journal.Journal, deadAfter time.Duration) (*Inventory, error) {
	inv := &Inventory{journal: j, deadAfter: deadAfter, began: time.Now(), nodes: map[string]*Node{}, sessions: map[string]*Session{}}
	err := j.View(func(v *journal.View) error {
		for key, r := range journal.Scan[record.Node](v, record.Nodes) {
			n := nodeOf(key.StrAfter(record.Nodes), r)
			inv.nodes[n.Name] = &n
		}
		return nil
	})
	return inv, err
}

// Observe has f told of every heartbeat and change of state, in order. f runs
// under the inventory's lock: it must be quick and must not call back.
func (inv *Inventory) Observe(f func(Event)) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	inv.observers = append(inv.observers, f)
}

// Nodes returns all known nodes, by name.
func (inv *Inventory) Nodes() []Node {
	inv.mu.Lock()
	nodes := make([]Node, 0, len(inv.nodes))
	for _, n := range inv.nodes {
		nodes = append(nodes, *n)
	}
	inv.mu.Unlock()
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	return nodes
}

// Node returns the named node, if it is known.
func (inv *Inventory) Node(name string) (Node, bool) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	if n := inv.nodes[name]; n != nil {
		return *n, true
	}
	return Node{}, false
}

// Version rises whenever a node changes its state, its orders, or whether it is
// busy or shedding, and before observers hear of that.
func (inv *Inventory) Version() uint64 { return inv.version.Load() }

// Settling reports whether the term is so young that a silent node may merely
// not have found this server yet.
func (inv *Inventory) Settling() bool { return time.Since(inv.began) < settling }

// Session returns the named node's current session, or nil if it is not live.
func (inv *Inventory) Session(name string) *Session {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	if n := inv.nodes[name]; n == nil || n.State != Live {
		return nil
	}
	return inv.sessions[name]
}

// Order gives a known node new orders.
func (inv *Inventory) Order(ctx context.Context, name string, o Orders) error {
	// Taking turns with Join keeps it from putting back the orders that it read.
	inv.ordering.Lock()
	defer inv.ordering.Unlock()
	return inv.journal.Update(ctx, func(tx *journal.Tx) error {
		var r record.Node
		if !tx.Get(record.Nodes.Str(name), &r) {
			return fault.Newf(fs.ErrNotExist, "there is no node %q; see `fallow nodes ls`", name)
		}
		n := nodeOf(name, &r)
		n.Orders = o
		tx.Put(record.Nodes.Str(name), n.record())
		tx.OnCommit(func() {
			inv.mu.Lock()
			defer inv.mu.Unlock()
			n := *inv.nodes[name]
			n.Orders = o
			inv.set(n)
		})
		return nil
	})
}

// Forget drops a node that serves elsewhere now, unless it is live here. To observers it dies.
// It counts as reimaged if its disk is not the one given. also adds to the transaction.
func (inv *Inventory) Forget(ctx context.Context, name, disk string, also func(*journal.Tx)) error {
	inv.ordering.Lock()
	defer inv.ordering.Unlock()
	if inv.Session(name) != nil {
		return nil
	}
	return inv.journal.Update(ctx, func(tx *journal.Tx) error {
		var r record.Node
		if !tx.Get(record.Nodes.Str(name), &r) {
			return nil
		}
		if r.Disk != disk {
			history.AddReimage(tx, tenancy.Reimage{Time: time.Now().Unix(), Tenant: r.Tenant, Node: name})
		}
		tx.Delete(record.Nodes.Str(name))
		also(tx)
		tx.OnCommit(func() {
			inv.mu.Lock()
			defer inv.mu.Unlock()
			gone := *inv.nodes[name]
			gone.State = Dead
			inv.set(gone)
			delete(inv.nodes, name)
			inv.version.Add(1)
		})
		return nil
	})
}

// A Session is one spell of a node being live.
type Session struct {
	ID uint64 // the node's
	Description
	Conn grpc.ClientConnInterface // to its agent; calls fail once the session ends

	inv    *Inventory
	ctx    context.Context
	cancel context.CancelFunc
}

// Join starts a node's session, and records a reimage if its disk is new to us.
// It refuses a second node under the name of a live one.
func (inv *Inventory) Join(ctx context.Context, d Description, status Status, conn grpc.ClientConnInterface) (*Session, error) {
	if err := d.check(); err != nil {
		return nil, err
	}
	s := &Session{Description: d, Conn: conn, inv: inv}
	s.ctx, s.cancel = context.WithCancel(context.Background())

	inv.mu.Lock()
	rival, before := inv.sessions[d.Name], inv.nodes[d.Name]
	wasAway := before != nil && (!before.LastSeen.IsZero() || !inv.Settling())
	if rival == nil {
		inv.sessions[d.Name] = s
	}
	inv.mu.Unlock()
	if rival != nil {
		s.cancel()
		return nil, fault.Newf(fs.ErrExist, "a node named %q is already connected, at %s; give each agent its own --name", d.Name, rival.Addr)
	}

	inv.ordering.RLock()
	defer inv.ordering.RUnlock()
	n := Node{Description: d, Status: status.sane(), State: Live}
	err := inv.journal.Update(ctx, func(tx *journal.Tx) error {
		var old record.Node
		known := tx.Get(record.Nodes.Str(d.Name), &old)
		n.Orders = ordersOf(&old)
		// A node that only meets a new leader has not been away.
		if wasAway {
			n.HibernatesUntil = time.Time{}
		}
		if n.ID = old.Id; old.Disk != d.Disk {
			n.ID = tx.Next("node")
			if known {
				history.AddReimage(tx, tenancy.Reimage{Time: time.Now().Unix(), Tenant: old.Tenant, Node: d.Name})
			}
		}
		tx.Put(record.Nodes.Str(d.Name), n.record())
		return nil
	})

	inv.mu.Lock()
	defer inv.mu.Unlock()
	if err != nil {
		delete(inv.sessions, d.Name)
		s.cancel()
		return nil, err
	}
	s.ID, n.LastSeen = n.ID, time.Now()
	inv.set(n)
	return s, nil
}

// Context ends with the session.
func (s *Session) Context() context.Context { return s.ctx }

// Beat takes a heartbeat.
func (s *Session) Beat(status Status) {
	s.inv.mu.Lock()
	defer s.inv.mu.Unlock()
	if s.ctx.Err() == nil {
		n := *s.inv.nodes[s.Name]
		n.Status, n.LastSeen = status.sane(), time.Now()
		s.inv.set(n)
	}
}

// Leave ends the session, if it has not ended. The node falls silent.
func (s *Session) Leave() {
	s.inv.mu.Lock()
	defer s.inv.mu.Unlock()
	s.leave()
}

func (s *Session) leave() {
	if s.ctx.Err() != nil {
		return
	}
	delete(s.inv.sessions, s.Name)
	n := *s.inv.nodes[s.Name]
	n.State = Silent
	s.inv.set(n)
	s.cancel()
}

func (inv *Inventory) set(n Node) {
	e := Event{New: n}
	if old := inv.nodes[n.Name]; old != nil {
		e.Old = *old
	}
	inv.nodes[n.Name] = &n
	if e.Old.State != n.State || e.Old.Busy != n.Busy || e.Old.Orders != n.Orders || e.Old.Shedding() != n.Shedding() {
		inv.version.Add(1)
	}
	for _, observe := range inv.observers {
		observe(e)
	}
}

// Run watches for nodes that have stopped talking, until ctx ends.
func (inv *Inventory) Run(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if dead := inv.expire(); len(dead) > 0 {
			// Recorded so that the next term need not wait for them afresh.
			err := inv.journal.Update(ctx, func(tx *journal.Tx) error {
				inv.mu.Lock()
				defer inv.mu.Unlock()
				for _, name := range dead {
					if inv.sessions[name] == nil && tx.Has(record.Nodes.Str(name)) {
						tx.Put(record.Nodes.Str(name), inv.nodes[name].record())
					}
				}
				return nil
			})
			if err != nil && ctx.Err() == nil {
				return err
			}
		}
	}
}

// expire moves nodes on from live and from silent, and returns those that died.
func (inv *Inventory) expire() (dead []string) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	for name, n := range inv.nodes {
		since := n.LastSeen
		if since.IsZero() {
			since = inv.began.Add(settling)
		}
		switch quiet := time.Since(since); {
		case n.State == Live && quiet > silentAfter:
			inv.sessions[name].leave()
		case n.Hibernating() && time.Now().After(n.HibernatesUntil):
			// The record may keep a time that has passed.
			awake := *n
			awake.HibernatesUntil = time.Time{}
			inv.set(awake)
		case n.State == Silent && quiet > inv.deadAfter && !n.Hibernating():
			gone := *n
			gone.State = Dead
			inv.set(gone)
			dead = append(dead, name)
		}
	}
	return dead
}
