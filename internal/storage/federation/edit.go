package federation

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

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
	for wait := new(backoff.Backoff); ; {
		state, err := ask(ctx, s, storeTimeout, (*Store).Read, wire.StoreClient.Read, &wire.ReadStoreRequest{Known: s.Table().Version})
		if err == nil && acknowledged(state.Members, version) {
			return nil
		} else if !wait.Wait(ctx) {
			return context.Cause(ctx)
		}
	}
}

// acknowledged passes over a router that is silent while another sends heartbeats from its
// address: that is an earlier run, which has ended.
func acknowledged(members []*record.Member, version uint64) bool {
	return !slices.ContainsFunc(members, func(m *record.Member) bool {
		replaces := func(o *record.Member) bool { return o.Addr == m.Addr && overdue(m, o) }
		return m.Subcluster == "" && m.Version < version && !slices.ContainsFunc(members, replaces)
	})
}
