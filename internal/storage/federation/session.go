// Package federation keeps routers and the subclusters' leaders agreed on the mount table.
// It owns their shared state in etcd, their heartbeats, their connections to each other, and
// the steps by which an operation takes effect in all of its subclusters or in none.
package federation

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// DefaultTimeout is that of the paper's routers' heartbeats. It outlasts a change of leader.
const DefaultTimeout = 10 * time.Second

// Config says how a router or a leader takes part.
type Config struct {
	Credential *auth.Credential // a server's
	Addr       string
	Subcluster string // that it leads; empty for a router
	// Timeout is how long it may be out of touch before it must refuse requests. After
	// twice that, others take over what it holds.
	Timeout time.Duration
	Table   *mount.Table // the latest that it has
	Main    []string     // addresses of that subcluster's servers, besides those in Table
	Store   *Store       // if it has an etcd that may be the federation's
	// Apply, if set, is given each new table before that is used or acknowledged.
	Apply func(context.Context, *mount.Table) error
	// Describe, if set, adds to each heartbeat.
	Describe func(*record.Member)
	Log      *slog.Logger
}

// A Session is one member's view of the federation.
type Session struct {
	Config
	name     string
	peers    peers
	host     atomic.Pointer[string] // the subcluster that last reached the store for it
	applying sync.Mutex
	editing  chan struct{} // holds a token during an edit, since its own would only conflict
	busy     sync.Map      // the ids of the operations that it is seeing to
	ack      chan struct{} // ready when there is a version to acknowledge
	view     atomic.Pointer[view]
	viewing  sync.Mutex // held while the view is replaced
}

// A view never changes.
type view struct {
	table   *mount.Table
	members []*record.Member
	touched time.Time     // when the last heartbeat that is known to be in began
	next    chan struct{} // closed once there is another view
}

// NewSession returns a session that does nothing by itself until Run.
func NewSession(cfg Config) *Session {
	cfg.Timeout = cmp.Or(cfg.Timeout, DefaultTimeout)
	s := &Session{Config: cfg, name: strings.ToLower(rand.Text()[:12]), editing: make(chan struct{}, 1), ack: make(chan struct{}, 1)}
	s.view.Store(&view{table: cfg.Table, next: make(chan struct{})})
	return s
}

// Name returns that by which it holds operations.
func (s *Session) Name() string { return s.name }

// Table returns the latest that it has applied.
func (s *Session) Table() *mount.Table { return s.view.Load().table }

// Members returns those that it last heard of, and must not be altered.
func (s *Session) Members() []*record.Member { return s.view.Load().members }

// News returns a channel that is closed when the table or the members may have changed.
func (s *Session) News() <-chan struct{} { return s.view.Load().next }

// Check fails if the session is out of touch, so that others may no longer wait for it.
func (s *Session) Check() error {
	// The monotonic clock stands still while a machine is suspended.
	if at := s.view.Load().touched; max(time.Since(at), time.Since(at.Round(0))) >= s.Timeout {
		return fault.Newf(fault.ErrUnavailable, "has not reached the mount table in etcd for %v", s.Timeout)
	}
	return nil
}

// Silent reports whether a member's heartbeats are overdue, going by the others'.
func (s *Session) Silent(m *record.Member) bool {
	return slices.ContainsFunc(s.Members(), func(o *record.Member) bool { return o.Seen-m.Seen > m.Timeout/3 })
}

// Self returns what its next heartbeat would say.
func (s *Session) Self() *record.Member {
	m := &record.Member{Name: s.name, Addr: s.Addr, Subcluster: s.Subcluster, Timeout: int64(s.Timeout)}
	if s.Describe != nil {
		s.Describe(m)
	}
	return m
}

// Leader returns the last heartbeat of a subcluster's leader, or nil if that is down.
func (s *Session) Leader(subcluster string) (latest *record.Member) {
	for _, m := range s.Members() {
		if m.Subcluster == subcluster && m.Seen > latest.GetSeen() && !s.Silent(m) {
			latest = m
		}
	}
	return latest
}

// Any returns a subcluster that is up, if it knows of one, and the first if it can.
func (s *Session) Any() string {
	names := s.Table().Names()
	return names[max(slices.IndexFunc(names, func(name string) bool { return s.Leader(name) != nil }), 0)]
}

// Routers returns the last heartbeat from each address that has a router, in order.
func (s *Session) Routers() []*record.Member {
	routers := slices.DeleteFunc(slices.Clone(s.Members()), func(m *record.Member) bool { return m.Subcluster != "" })
	slices.SortFunc(routers, func(a, b *record.Member) int { return cmp.Or(cmp.Compare(a.Addr, b.Addr), cmp.Compare(b.Seen, a.Seen)) })
	return slices.CompactFunc(routers, func(a, b *record.Member) bool { return a.Addr == b.Addr })
}

func (s *Session) show(change func(*view)) {
	s.viewing.Lock()
	defer s.viewing.Unlock()
	old := s.view.Load()
	next := *old
	next.next = make(chan struct{})
	change(&next)
	s.view.Store(&next)
	close(old.next)
}

// Run follows the table, sends heartbeats and ends the operations that others have left,
// until ctx ends. Close it once nothing else uses it.
func (s *Session) Run(ctx context.Context) error {
	var parts sync.WaitGroup
	parts.Go(func() { s.follow(ctx) })
	parts.Go(func() { s.pulse(ctx) })
	parts.Go(func() { s.sweep(ctx) })
	parts.Wait()
	return nil
}

// Close ends the connections to the subclusters.
func (s *Session) Close() { s.peers.close() }

func (s *Session) follow(ctx context.Context) {
	for wait := new(backoff.Backoff); ctx.Err() == nil; {
		if err := s.read(ctx, true); err == nil {
			wait = new(backoff.Backoff)
		} else {
			wait.Wait(ctx) // pulse complains
		}
	}
}

// Sync returns once the table and the members are no older than the call.
func (s *Session) Sync(ctx context.Context) error { return s.read(ctx, false) }

func (s *Session) read(ctx context.Context, wait bool) error {
	known, limit := s.Table(), storeTimeout
	if wait {
		limit += longestWait
	}
	state, err := ask(ctx, s, limit, (*Store).Read, wire.StoreClient.Read, &wire.ReadStoreRequest{Known: known.Version, Wait: wait})
	if err != nil {
		return err
	}
	return s.learn(ctx, known, state)
}

// learn takes in a state that was asked for when known was the latest table.
func (s *Session) learn(ctx context.Context, known *mount.Table, state *wire.StoreState) error {
	if state.Version < known.Version {
		// So every subcluster's state is a backup of the table.
		s.Log.Warn("etcd has lost the mount table, or has an old one; putting it back", "had", state.Version, "version", known.Version)
		_, err := ask(ctx, s, storeTimeout, (*Store).Swap, wire.StoreClient.Swap, &wire.SwapRequest{Old: state.Version, Table: known.Federation})
		return cmp.Or(err, fault.Newf(fault.ErrUnavailable, "the mount table is being put back into etcd"))
	}
	if state.Table != nil {
		if err := s.adopt(ctx, mount.New(state.Table)); err != nil {
			return err
		}
	}
	s.show(func(v *view) { v.members = state.Members })
	return nil
}

func (s *Session) adopt(ctx context.Context, t *mount.Table) error {
	s.applying.Lock()
	defer s.applying.Unlock()
	switch {
	case t.Version <= s.Table().Version:
		return nil
	case t.Format > record.Format:
		return fmt.Errorf("the mount table has format %d, from a newer release; this one reads up to %d", t.Format, record.Format)
	case s.Apply != nil:
		if err := s.Apply(ctx, t); err != nil {
			return fmt.Errorf("apply version %d of the mount table: %w", t.Version, err)
		}
	}
	s.show(func(v *view) { v.table = t })
	select {
	case s.ack <- struct{}{}:
	default:
	}
	return nil
}

// pulse has a leader send no heartbeat as long as there is no federation.
func (s *Session) pulse(ctx context.Context) {
	req := &wire.BeatRequest{Life: int64(math.Ceil(2 * s.Timeout.Seconds()))}
	for complaint := ""; ctx.Err() == nil; {
		if s.Table().Version > 0 || s.Subcluster == "" {
			switch err := s.beat(ctx, req); {
			case err == nil || ctx.Err() != nil:
				complaint = ""
			case err.Error() != complaint:
				complaint = err.Error()
				s.Log.Warn("out of touch with the federation; trying again", "error", err)
			}
		}
		select {
		case <-time.After(s.Timeout / 10):
		case <-s.ack:
		case <-ctx.Done():
		}
	}
	if req.Life = 0; req.Lease != 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		s.show(func(v *view) { v.touched = time.Time{} })
		_, _ = ask(ctx, s, time.Second, (*Store).Beat, wire.StoreClient.Beat, req) // or else others wait for its lease to run out
	}
}

func (s *Session) beat(ctx context.Context, req *wire.BeatRequest) error {
	known, began := s.Table(), time.Now()
	req.Member = s.Self()
	req.Member.Version = known.Version
	state, err := ask(ctx, s, storeTimeout, (*Store).Beat, wire.StoreClient.Beat, req)
	if err != nil {
		return err
	}
	req.Lease = state.Lease
	if err := s.learn(ctx, known, state); err != nil {
		return err
	}
	s.show(func(v *view) { v.touched = began })
	return nil
}

// ask makes a request of the store, through its own etcd or whichever subcluster can reach it.
func ask[R any](ctx context.Context, s *Session, limit time.Duration,
	own func(*Store, context.Context, R) (*wire.StoreState, error),
	remote func(wire.StoreClient, context.Context, R, ...grpc.CallOption) (*wire.StoreState, error), req R,
) (*wire.StoreState, error) {
	if s.Store != nil {
		if state, err := own(s.Store, ctx, req); !errors.Is(err, errNotHere) {
			return state, err
		}
	}
	hosts := s.Table().Names()
	if last := s.host.Load(); last != nil && slices.Contains(hosts, *last) {
		hosts = slices.Insert(hosts, 0, *last)
	}
	var failure error
	for i, host := range hosts {
		if host == s.Subcluster || slices.Contains(hosts[:i], host) {
			continue
		}
		bounded, cancel := context.WithTimeout(ctx, limit+time.Second)
		state, err := remote(wire.NewStoreClient(s.Conn(host)), bounded, req)
		if cancel(); err == nil {
			s.host.Store(&host)
			return state, nil
		} else if failure == nil || host == mount.Main {
			failure = err
		}
	}
	return nil, cmp.Or(context.Cause(ctx), fault.Newf(fault.ErrUnavailable, "cannot reach the mount table: %v", failure))
}

// Edit makes the next table by change, which is called again if another was quicker. After
// fault.ErrUnavailable the edit may have been made nonetheless.
func (s *Session) Edit(ctx context.Context, change func(*mount.Draft) error) (*mount.Table, error) {
	select {
	case s.editing <- struct{}{}:
		defer func() { <-s.editing }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	for fresh := false; ; {
		d := s.Table().Draft(time.Now())
		err := change(d)
		next := d.Old
		if err == nil {
			next, err = d.Table()
		}
		// An answer from an old table may be wrong.
		if err != nil || next == d.Old {
			if !fresh {
				if err := s.Sync(ctx); err != nil {
					return nil, err
				}
			}
			if fresh || s.Table() == d.Old {
				return next, err
			}
			fresh = true
			continue
		}
		state, err := ask(ctx, s, storeTimeout, (*Store).Swap, wire.StoreClient.Swap, &wire.SwapRequest{Old: d.Old.Version, Table: next.Federation})
		if err == nil && state.Swapped {
			return next, s.adopt(ctx, next)
		} else if err == nil {
			err = s.learn(ctx, d.Old, state)
		}
		if fresh = true; err != nil {
			return nil, err
		}
	}
}

// Reach returns the table once it is no older than the given version.
func (s *Session) Reach(ctx context.Context, version uint64) (*mount.Table, error) {
	if s.Table().Version < version {
		if err := s.Sync(ctx); err != nil {
			return nil, err
		}
	}
	t := s.Table()
	if t.Version < version {
		return nil, fault.Newf(fault.ErrUnavailable, "etcd has version %d of the mount table, not %d", t.Version, version)
	}
	return t, nil
}

// AwaitRouters returns once each router has acknowledged a version, or has lost its place.
func (s *Session) AwaitRouters(ctx context.Context, version uint64) error {
	behind := func(m *record.Member) bool { return m.Subcluster == "" && m.Version < version }
	for wait := new(backoff.Backoff); ; {
		state, err := ask(ctx, s, storeTimeout, (*Store).Read, wire.StoreClient.Read, &wire.ReadStoreRequest{Known: s.Table().Version})
		if err == nil && !slices.ContainsFunc(state.Members, behind) {
			return nil
		} else if !wait.Wait(ctx) {
			return context.Cause(ctx)
		}
	}
}
