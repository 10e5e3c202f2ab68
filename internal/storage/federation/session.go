// Package federation keeps routers and the subclusters' leaders agreed on the mount table.
// It owns their shared state in etcd, their heartbeats, their connections to each other, and
// the steps by which an operation takes effect in all of its subclusters or in none.
package federation

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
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
	return slices.ContainsFunc(s.Members(), func(o *record.Member) bool { return overdue(m, o) })
}

func overdue(m, other *record.Member) bool { return other.Seen-m.Seen > m.Timeout/3 }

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
