package federation

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// maxCalls may be under way on one line. So a subcluster that hangs takes up only a part of
// what a router admits. It is as many as a server allows a connection.
const maxCalls = 1024

// A line is a connection to one subcluster's leader. Each has three, so that neither
// clients who wait for their jobs nor a flood of calls hold up the federation's own.
type line struct {
	subcluster string
	kind       lineKind
}

type lineKind int

const (
	ownLine lineKind = iota
	filesLine
	jobsLine
)

type peer struct {
	*rpc.Leader
	addrs []string
	calls atomic.Int32
}

type peers struct {
	mu     sync.Mutex
	byLine map[line]*peer
	closed bool
}

var errClosed = fault.Newf(fault.ErrUnavailable, "this server is stopping")

// dial returns the peer of a line. It tries no call twice: the one who began that will.
func (s *Session) dial(l line) (*peer, error) {
	sub, err := s.Table().Subcluster(l.subcluster)
	if err != nil {
		return nil, err
	}
	addrs := sub.Servers
	if l.subcluster == mount.Main {
		addrs = slices.Compact(slices.Sorted(slices.Values(slices.Concat(addrs, s.Main))))
	}
	s.peers.mu.Lock()
	defer s.peers.mu.Unlock()
	switch old := s.peers.byLine[l]; {
	case s.peers.closed:
		return nil, errClosed
	case len(addrs) == 0:
		return nil, fault.Newf(fault.ErrUnavailable, "none of its servers is known")
	case old != nil && !slices.ContainsFunc(addrs, func(addr string) bool { return !slices.Contains(old.addrs, addr) }):
		return old, nil
	case old != nil:
		_ = old.Close() // fails only if closed
	case s.peers.byLine == nil:
		s.peers.byLine = map[line]*peer{}
	}
	cred, err := s.Credential.As(s.Credential.PEM())
	if err != nil {
		return nil, err
	}
	_ = cred.SetServers(addrs) // it has no file
	p := &peer{addrs: addrs}
	if p.Leader, err = rpc.DialSubcluster(cred, l.subcluster, 0); err == nil {
		s.peers.byLine[l] = p
	}
	return p, err
}

func (p *peers) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, peer := range p.byLine {
		_ = peer.Close() // fails only if closed
	}
	p.closed = true
}

// Conn returns a connection to a subcluster's leader for the member's own calls.
func (s *Session) Conn(subcluster string) grpc.ClientConnInterface {
	return conn{s, subcluster, nil}
}

// Relay returns a connection on which a call is made for the caller of its context, with
// the subcluster's own paths. It fails at once if the subcluster has no leader.
func (s *Session) Relay(subcluster string) grpc.ClientConnInterface {
	return conn{s, subcluster, &wire.Relay{Subcluster: subcluster}}
}

// RelayBy is Relay for a call with the federation's paths, that has been routed by t. It
// fails with fault.ErrElsewhere if the subcluster knows of a later layout.
func (s *Session) RelayBy(t *mount.Table, subcluster string) grpc.ClientConnInterface {
	return conn{s, subcluster, &wire.Relay{Subcluster: subcluster, Federated: true, Layout: t.Layout}}
}

// AsAdmin returns ctx for calls that are relayed as if the user admin had made them.
func AsAdmin(ctx context.Context) context.Context {
	return auth.NewContext(metadata.NewIncomingContext(ctx, nil), auth.Itself)
}

type conn struct {
	session    *Session
	subcluster string
	relay      *wire.Relay
}

func (c conn) open(ctx context.Context, method string) (context.Context, *peer, error) {
	rpc.Yield(ctx)
	l := line{c.subcluster, ownLine}
	if c.relay == nil {
		ctx = rpc.Address(ctx, c.subcluster)
	} else {
		relay := proto.CloneOf(c.relay)
		if l.kind = filesLine; strings.HasPrefix(method, "/"+wire.Jobs_ServiceDesc.ServiceName) {
			l.kind = jobsLine
		} else if method == wire.Access_Renew_FullMethodName {
			relay.PublicKey = rpc.PublicKey(ctx)
		}
		ctx = rpc.Relay(ctx, relay)
	}
	p, err := c.session.dial(l)
	return ctx, p, c.explain(err)
}

func (c conn) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	ctx, p, err := c.open(ctx, method)
	if err != nil {
		return err
	}
	defer p.calls.Add(-1)
	if p.calls.Add(1) > maxCalls {
		return c.explain(fault.Newf(fault.ErrUnavailable, "it has yet to answer %d calls", maxCalls))
	}
	return c.explain(p.Invoke(ctx, method, req, reply, opts...))
}

func (c conn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	ctx, p, err := c.open(ctx, method)
	if err != nil {
		return nil, err
	}
	stream, err := p.NewStream(ctx, desc, method, opts...)
	return stream, c.explain(err)
}

// explain names the subcluster that is away, unless err does: the one that was asked may be
// up, and have needed another.
func (c conn) explain(err error) error {
	const naming = "the subcluster "
	away := errors.Is(err, fs.ErrClosed) || errors.Is(err, fault.ErrUnavailable) && !errors.Is(err, fault.ErrMoving)
	if away && !strings.HasPrefix(err.Error(), naming) {
		return fault.Newf(fault.ErrUnavailable, naming+"%s is unavailable: %v", c.subcluster, err)
	}
	return err
}

// Each calls ask for all of the subclusters side by side, and returns what each gave.
func Each[T any](subclusters []string, ask func(subcluster string) (T, error)) ([]T, []error) {
	replies, errs := make([]T, len(subclusters)), make([]error, len(subclusters))
	var asking sync.WaitGroup
	for i, name := range subclusters {
		asking.Go(func() { replies[i], errs[i] = ask(name) })
	}
	asking.Wait()
	return replies, errs
}

// Await returns once the subclusters have applied a version.
func (s *Session) Await(ctx context.Context, version uint64, subclusters ...string) error {
	_, errs := Each(subclusters, func(name string) (*wire.Empty, error) {
		ctx, cancel := s.Bounded(ctx, name)
		defer cancel()
		return wire.NewSubclusterClient(s.Conn(name)).Await(ctx, &wire.TableVersion{Version: version})
	})
	return cmp.Or(errs...)
}

// Bounded returns a context for a quick call, that ends if the subcluster seems to hang.
func (s *Session) Bounded(ctx context.Context, subcluster string) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, max(s.Timeout/2, 3*time.Second), fault.Newf(fault.ErrUnavailable, "the subcluster %s has not answered", subcluster))
}

// Recall fills reply with what an earlier try of ctx's call has had, in a subcluster to which
// the call would no longer go. It passes over those that are down.
func (s *Session) Recall(ctx context.Context, reply proto.Message) (found bool, err error) {
	t := s.Table()
	id, _ := rpc.CallID(ctx)
	for _, op := range t.Operations {
		if op.Call == id && id != "" && op.User == auth.Caller(ctx).Name {
			return false, mount.Waiting(op)
		}
	}
	up := slices.DeleteFunc(t.Names(), func(name string) bool { return s.Leader(name) == nil })
	memories, _ := Each(up, func(name string) (*wire.Recollection, error) {
		ctx, cancel := s.Bounded(ctx, name)
		defer cancel()
		return wire.NewSubclusterClient(s.Relay(name)).Recall(ctx, &wire.Empty{})
	})
	for _, m := range memories {
		if m != nil && m.Reply != nil {
			return true, proto.Unmarshal(m.Reply, reply)
		}
	}
	return false, nil
}
