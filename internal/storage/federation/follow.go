package federation

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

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
