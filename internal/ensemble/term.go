package ensemble

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/etcdlog"
)

const (
	// resignTimeout is short, since the others take over without a resignation too.
	resignTimeout = time.Second
	hungAfter     = 10 * time.Second
)

// A Term is one spell of a server leading.
type Term struct {
	Journal *journal.Journal

	member   *Member
	log      *etcdlog.Log
	enrolled sync.Mutex // held while the roster is changed
}

// begin opens the journal of a term that has been claimed.
func (m *Member) begin(ctx context.Context, log *etcdlog.Log) (*Term, error) {
	if m.embedded != nil {
		m.embedded.Attract(ctx)
	}
	t := &Term{member: m, log: log}
	err := t.hold(ctx, func(ctx context.Context) (err error) {
		defer t.watchDisk()()
		t.Journal, err = journal.Open(ctx, m.store.Load(), log)
		return err
	})
	if err != nil {
		t.resign()
		return nil, err
	}
	return t, nil
}

// hold calls fn with a context that also ends with the leadership.
func (t *Term) hold(ctx context.Context, fn func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	lost := make(chan error)
	go func() {
		err := t.log.Hold(ctx)
		cancel()
		lost <- err
	}()
	err := fn(ctx)
	cancel()
	return cmp.Or(<-lost, err)
}

// Run runs the journal and calls lead, whose context ends when ctx or the
// leadership does, or the journal fails. Then it gives up the term.
func (t *Term) Run(ctx context.Context, lead func(context.Context) error) error {
	defer t.resign()
	return t.hold(ctx, func(ctx context.Context) error {
		ctx, end := context.WithCancel(ctx)
		defer end()
		// The journal stops last, so that the other parts can finish their writes.
		journalCtx, stopJournal := context.WithCancel(context.WithoutCancel(ctx))
		journalErr := make(chan error, 1)
		go func() {
			journalErr <- t.Journal.Run(journalCtx)
			end()
		}()
		// They cannot, where etcd has stopped first.
		defer context.AfterFunc(ctx, func() { time.AfterFunc(etcdlog.DownAfter, t.log.Abandon) })()
		parts, ctx := errgroup.WithContext(ctx)
		parts.Go(func() error { return t.keepSynced(ctx) })
		parts.Go(func() error {
			defer end()
			if err := t.reside(ctx); err != nil {
				return err
			}
			return lead(ctx)
		})
		err := parts.Wait()
		stopJournal()
		return errors.Join(<-journalErr, err)
	})
}

// keepSynced bounds what this server's state lacks if etcd's data is lost.
func (t *Term) keepSynced(ctx context.Context) error {
	ticker := time.NewTicker(syncEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		stop := t.watchDisk()
		err := t.member.store.Load().Sync()
		if stop(); err != nil {
			return err
		}
	}
}

// watchDisk resigns unless stop is called in time, or no other server is up. With
// etcd outside, nothing else would unseat a leader whose disk hangs.
func (t *Term) watchDisk() (stop func() bool) {
	return time.AfterFunc(hungAfter, func() {
		r, _ := t.log.Roster()
		if slices.ContainsFunc(r.Servers, func(s etcdlog.Server) bool { return s.Name != r.Leader && r.Up(s) }) {
			t.resign()
		}
	}).Stop
}

func (t *Term) resign() {
	ctx, cancel := context.WithTimeout(context.Background(), resignTimeout)
	defer cancel()
	_ = t.log.Resign(ctx) // see resignTimeout
}

// Number is higher for a later term.
func (t *Term) Number() int64 { return t.log.Term }

// Confirm returns at a moment when no other server can have begun to lead, so a
// call that passes it reads nothing stale.
func (t *Term) Confirm(ctx context.Context) error {
	if err := t.log.Confirm(ctx); err != nil {
		return fault.Newf(fault.ErrUnavailable, "this server no longer leads the cluster: %v", err)
	}
	return nil
}
