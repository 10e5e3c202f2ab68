package repair

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// A rig is a repairer on fake time. Its nodes are named by single letters, so
// that a string stands for a set of them.
type rig struct {
	*Repairer
	t      *testing.T
	agents map[rune]*agent
}

type replica struct {
	gen     uint64
	length  int64
	damaged bool // and known to be
	rotten  bool // unknown to anyone
}

// An agent answers a server's calls from a map.
type agent struct {
	session *inventory.Session
	disk    string

	mu       sync.Mutex
	replicas map[uint64]replica
	before   func(ctx context.Context, method string) error // may fail or delay a call
}

func withRig(t *testing.T, names string, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		j := journaltest.New(t)
		nodes, err := inventory.Open(j, time.Hour)
		if err != nil {
			t.Fatal(err)
		}
		tenants := new(catalog.Edition)
		cluster := topology.New(nodes, func() *catalog.Edition { return tenants }, func(node, _ string) []byte { return []byte(node) })
		r := &rig{New(j, nodes, cluster.Map, slog.New(slog.DiscardHandler)), t, map[rune]*agent{}}
		r.update(blockmap.BeginTerm)

		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() { ended <- r.Run(ctx) }()
		defer func() {
			cancel()
			if err := <-ended; err != nil {
				t.Error(err)
			}
		}()
		for _, name := range names {
			r.reimage(name)
		}
		test(r)
	})
}

// reimage connects a node with a new disk.
func (r *rig) reimage(name rune) {
	a := &agent{disk: rand.Text(), replicas: map[uint64]replica{}}
	if old := r.agents[name]; old != nil {
		a.session = old.session
	}
	r.agents[name] = a
	r.connect(name)
}

// connect starts a session, which brings an audit.
func (r *rig) connect(name rune) {
	a, s := r.agents[name], string(name)
	if a.session != nil {
		a.session.Leave()
	}
	session, err := r.nodes.Join(r.t.Context(), inventory.Description{Name: s, Tenant: s, Env: s, Rack: s, Disk: a.disk}, inventory.Status{SpaceFree: 1 << 30}, a)
	if err != nil {
		r.t.Fatal(err)
	}
	a.session = session
	synctest.Wait()
}

func (r *rig) update(do func(*journal.Tx)) {
	if err := r.journal.Update(r.t.Context(), func(tx *journal.Tx) error { do(tx); return nil }); err != nil {
		r.t.Fatal(err)
	}
}

// add makes a block of 100 bytes with as many replicas as it has holders.
func (r *rig) add(holders string) (e blockmap.Extent) {
	r.update(func(tx *journal.Tx) {
		e.Block = &record.Block{Gen: blockmap.NextGen(tx), Length: 100, Replicas: uint32(len(holders))}
		for _, name := range holders {
			e.Nodes = append(e.Nodes, r.agents[name].session.ID)
		}
		blockmap.Add(tx, r, &e)
		for _, name := range holders {
			r.agents[name].put(e.ID, replica{gen: e.Gen, length: 100})
		}
	})
	return e
}

func (r *rig) edit(id uint64, change func(*record.Block)) {
	r.update(func(tx *journal.Tx) {
		b := blockmap.Get(tx.View, id)
		change(b)
		blockmap.Put(tx, r, id, b)
	})
}

// expect checks, a minute on, who holds a block whole by the record and who has
// any replica of it.
func (r *rig) expect(id uint64, recorded, stored string) {
	r.t.Helper()
	time.Sleep(time.Minute)
	synctest.Wait()
	b, err := r.block(id)
	whole, has := strings.Join(slices.Sorted(slices.Values(r.cluster().Names(b.GetNodes()))), ""), ""
	for _, name := range slices.Sorted(maps.Keys(r.agents)) {
		if r.agents[name].get(id).gen != 0 {
			has += string(name)
		}
	}
	if err != nil || whole != recorded || has != stored {
		r.t.Fatalf("recorded on %q and stored on %q, with error %v; want %q and %q", whole, has, err, recorded, stored)
	}
}

func (a *agent) get(id uint64) replica {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.replicas[id]
}

// put stores a replica, or loses it if it is zero.
func (a *agent) put(id uint64, r replica) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.replicas[id] = r; r == (replica{}) {
		delete(a.replicas, id)
	}
}

// on has hook run before each call of a method. An error fails the call.
func (a *agent) on(method string, hook func(context.Context) error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.before = func(ctx context.Context, called string) error {
		if strings.HasSuffix(called, "/"+method) {
			return hook(ctx)
		}
		return nil
	}
}

func (a *agent) runHook(ctx context.Context, method string) error {
	a.mu.Lock()
	before := a.before
	a.mu.Unlock()
	if before == nil {
		return nil
	}
	return before(ctx, method)
}

func (a *agent) Invoke(ctx context.Context, method string, req, _ any, _ ...grpc.CallOption) error {
	if err := a.runHook(ctx, method); err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	switch req := req.(type) {
	case *wire.FetchRequest:
		if old := a.replicas[req.Replica.Block]; old.gen > req.Replica.Gen && !old.damaged {
			return fault.ErrStale
		}
		a.replicas[req.Replica.Block] = replica{gen: req.Replica.Gen, length: req.Replica.Length}
	case *wire.ReplicaList:
		for _, r := range req.Replicas {
			if held := a.replicas[r.Block]; method == wire.Replicas_Trim_FullMethodName {
				held.length = min(held.length, r.Length)
				a.replicas[r.Block] = held
			} else if held.gen <= r.Gen {
				delete(a.replicas, r.Block)
			}
		}
	case *wire.Replica:
		r, ok := a.replicas[req.Block]
		if !ok {
			return fs.ErrNotExist
		} else if r.rotten || r.damaged {
			r.damaged = true
			a.replicas[req.Block] = r
			return fault.ErrCorrupt
		}
	}
	return nil
}

// NewStream lists the replicas in one page. The hook for Inventory runs before
// the listing ends.
func (a *agent) NewStream(ctx context.Context, _ *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	l := &listing{end: func() error { return a.runHook(ctx, method) }}
	for id, r := range a.replicas {
		l.page = append(l.page, &wire.Replica{Block: id, Gen: r.gen, Length: r.length, Damaged: r.damaged})
	}
	return l, nil
}

type listing struct {
	grpc.ClientStream
	page []*wire.Replica
	end  func() error
}

func (*listing) SendMsg(any) error { return nil }
func (*listing) CloseSend() error  { return nil }

func (l *listing) RecvMsg(m any) error {
	if l.page != nil {
		m.(*wire.ReplicaList).Replicas, l.page = l.page, nil
		return nil
	}
	if err := l.end(); err != nil {
		return err
	}
	return io.EOF
}

var errBroken = errors.New("broken")

func failWith(err error) func(context.Context) error {
	return func(context.Context) error { return err }
}

// until holds calls up until gate is closed.
func until(gate <-chan struct{}) func(context.Context) error {
	return func(ctx context.Context) error {
		select {
		case <-gate:
		case <-ctx.Done():
		}
		return ctx.Err()
	}
}

func (r *rig) block(id uint64) (*record.Block, error) {
	parts, err := r.parts(id)
	return parts[0], err
}
