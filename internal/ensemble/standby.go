package ensemble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backup"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/etcdlog"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

const (
	followEvery = 100 * time.Millisecond
	syncEvery   = 500 * time.Millisecond
	// stuckAfter is how long a round may wait for etcd before that is logged.
	stuckAfter = 10 * time.Second
)

var errStuck = errors.New("most of its members must be running")

// A fatal error is one that no further round would mend.
type fatal struct{ error }

func (f fatal) Unwrap() error { return f.error }

// Await follows the journal until this server leads.
func (m *Member) Await(ctx context.Context) (*Term, error) {
	s := standby{Member: m}
	var stopped <-chan struct{}
	if m.embedded != nil {
		stopped = m.embedded.Stopped()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-stopped:
			cancel(etcdlog.ErrRemoved)
		case <-ctx.Done():
		}
	}()

	for complaint := ""; ; {
		log, err := s.round(ctx)
		if log != nil {
			var t *Term
			if t, err = m.begin(ctx, log); err == nil {
				return t, nil
			}
		}
		switch err = cmp.Or(context.Cause(ctx), err); {
		case errors.Is(err, etcdlog.ErrRemoved):
			return nil, fmt.Errorf("%w: it was removed, or etcd has lost its data; move %s aside and join again, or if no other server is left, run `fallow servers recover`", err, m.cfg.Dir)
		case ctx.Err() != nil || errors.As(err, new(fatal)) || errors.Is(err, journal.ErrUnreadable):
			return nil, err
		case errors.Is(err, journal.ErrAhead) || errors.Is(err, journal.ErrDiverged):
			return nil, fmt.Errorf("%w; if other servers run, replace this one, or else see `fallow servers recover`", err)
		case err == nil:
			complaint = ""
		case err.Error() != complaint:
			complaint = err.Error()
			m.cfg.Log.Warn("cannot follow the journal; trying again", "error", err)
		}
		select {
		case <-time.After(followEvery):
		case <-ctx.Done():
		}
	}
}

type standby struct {
	*Member
	synced time.Time
	leader string // the last that was logged
}

// round catches up, and claims the leadership if that is vacant.
func (s *standby) round(ctx context.Context) (*etcdlog.Log, error) {
	bounded, cancel := context.WithTimeoutCause(ctx, stuckAfter, errStuck)
	defer cancel()
	if s.embedded != nil {
		if err := s.embedded.Locate(bounded, s.cfg.Addr); err != nil {
			return nil, err
		}
	}
	vacant, err := s.seat.Vacant(bounded)
	if err != nil {
		return nil, err
	}
	store := s.store.Load()
	if _, err := store.Follow(bounded, s.seat); errors.Is(err, journal.ErrBehind) {
		return nil, s.catchUp(ctx, err)
	} else if err != nil {
		return nil, err
	}
	if time.Since(s.synced) > syncEvery {
		s.synced = time.Now()
		if err := store.Sync(); err != nil {
			return nil, fatal{err}
		}
	}
	if err := s.settle(bounded); err != nil {
		return nil, err
	}
	if vacant != nil {
		return s.seat.Claim(bounded, vacant)
	}
	if r, _ := s.seat.Roster(); r.Leader != s.leader {
		leader, _ := r.Find(r.Leader)
		s.leader = r.Leader
		s.cfg.Log.Info("server is standing by", "name", s.id.Name, "addr", s.cfg.Addr, "leader", leader.Addr)
	}
	return nil, nil
}

// settle makes a full member of a new server that has caught up.
func (s *standby) settle(ctx context.Context) error {
	if s.id.Joining {
		// From here on the folder must not be made anew, for etcd may count on its vote.
		s.id.Joining, s.id.Peers = false, nil
		if err := cmp.Or(s.store.Load().Sync(), s.id.save(s.cfg.Dir)); err != nil {
			return fatal{err}
		}
	}
	if s.embedded != nil {
		if err := s.embedded.Settle(ctx); err != nil {
			return err
		}
	}
	s.joining.Store(false)
	return nil
}

// catchUp replaces the state with a checkpoint of the leader's.
func (s *standby) catchUp(ctx context.Context, why error) error {
	r, _ := s.seat.Roster()
	others := slices.DeleteFunc(r.Addrs(), func(addr string) bool { return addr == s.cfg.Addr })
	if len(others) == 0 {
		return fatal{fmt.Errorf("%w, and there is no other server to copy it from; see `fallow restore`", why)}
	}
	cred, err := s.Authority.Issue(auth.Identity{Role: auth.Server, Name: s.id.Name}, others...)
	if err != nil {
		return err
	}
	leader, err := rpc.DialSubcluster(cred, s.Subcluster(), stuckAfter)
	if err != nil {
		return err
	}
	defer func() { _ = leader.Close() }()
	archive, err := Snapshot(ctx, wire.NewServersClient(leader))
	if err != nil {
		return fmt.Errorf("fetch the leader's state: %w", err)
	}
	if err := resetScratch(s.cfg.Dir); err != nil {
		return fatal{err}
	}
	fetched, old := filepath.Join(s.path(scratchDir), "fetched"), filepath.Join(s.path(scratchDir), "old")
	if _, _, err := backup.Unpack(archive, fetched); errors.As(err, new(*fs.PathError)) {
		return fatal{errors.Join(err, os.RemoveAll(fetched))}
	} else if err != nil {
		return fmt.Errorf("fetch the leader's state: %w", err)
	}

	// A crash in between leaves no state, which is as far behind as any.
	for _, step := range []func() error{
		s.closeStore,
		func() error { return os.Rename(s.path(stateDir), old) },
		func() error { return os.Rename(fetched, s.path(stateDir)) },
		s.openStore,
		func() error { return os.RemoveAll(old) },
	} {
		if err := step(); err != nil {
			return fatal{err}
		}
	}
	s.cfg.Log.Info("caught up from a checkpoint of the leader's state", "entry", s.store.Load().Applied().Index)
	return nil
}
