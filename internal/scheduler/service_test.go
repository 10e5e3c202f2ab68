package scheduler

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var oneCore = Request{Job: "j", Resources: size(1, 1)}

// withFullService runs test in fake time, on a service whose one container is held.
func withFullService(t *testing.T, test func(t *testing.T, s *Service, held Grant)) {
	synctest.Test(t, func(t *testing.T) {
		s := NewService(DefaultPolicy, 1)
		go s.Run(t.Context())
		s.UpdateNode(Node{Name: "a", Capacity: size(2, 2), Headroom: size(1, 1)})
		s.AddJob(Job{ID: "j"})
		test(t, s, acquire(t, s, oneCore))
	})
}

func await(ctx context.Context, s *Service, r Request) (Grant, error) {
	p, err := s.Submit(r)
	if err != nil {
		return Grant{}, err
	}
	return p.Wait(ctx)
}

func acquire(t *testing.T, s *Service, r Request) Grant {
	t.Helper()
	g, err := await(t.Context(), s, r)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func TestTimeAloneEndsWaits(t *testing.T) {
	withFullService(t, func(t *testing.T, s *Service, held Grant) {
		start := time.Now()
		s.Release(held, true)
		held = acquire(t, s, oneCore)
		if waited := time.Since(start); waited != cooldown {
			t.Errorf("waited %v after an eviction, want %v", waited, cooldown)
		}

		start = time.Now()
		s.Release(held, false)
		s.UpdateNode(Node{Name: "busy", Capacity: size(2, 2)})
		acquire(t, s, Request{Job: "j", Resources: size(1, 1), Avoid: []string{"a"}})
		if waited := time.Since(start); waited != avoidWait {
			t.Errorf("waited %v for an avoided node, want %v", waited, avoidWait)
		}
	})
}

func TestRemoveJobFailsItsWaiters(t *testing.T) {
	withFullService(t, func(t *testing.T, s *Service, _ Grant) {
		done := make(chan error)
		go func() {
			_, err := await(t.Context(), s, oneCore)
			done <- err
		}()
		synctest.Wait()
		if e := s.Explain("j"); e.Waiting != 1 {
			t.Errorf("got %+v, want one waiting", e)
		}
		s.RemoveJob("j")
		if err := <-done; !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the waiting call got %v", err)
		}
		if _, err := await(t.Context(), s, oneCore); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a later call got %v", err)
		}
	})
}

func TestCancelRacingWithGrantLeaksNothing(t *testing.T) {
	withFullService(t, func(t *testing.T, s *Service, held Grant) {
		for range 200 {
			ctx, cancel := context.WithCancel(t.Context())
			var waiters sync.WaitGroup
			for range 2 {
				waiters.Go(func() {
					if g, err := await(ctx, s, oneCore); err == nil {
						s.Release(g, false)
					} else if !errors.Is(err, context.Canceled) {
						t.Error(err)
					}
				})
			}
			synctest.Wait()
			cancel()
			s.Release(held, false)
			waiters.Wait()
			if got := s.Allocated("a"); got != size(0, 0) || len(s.waiters) > 0 {
				t.Fatalf("%v is allocated and %d wait", got, len(s.waiters))
			}
			held = acquire(t, s, oneCore)
		}
	})
}

func TestHolderHearsOfNoticeAndKill(t *testing.T) {
	withFullService(t, func(t *testing.T, s *Service, held Grant) {
		q := NewQueue("etl")
		q.Guarantee = Amount{Percent: 100}
		s.SetQueue(q)
		s.AddJob(Job{ID: "e", Queue: "etl"})
		start := time.Now()
		hear := func(kind NoticeKind, after time.Duration) {
			t.Helper()
			if n := <-s.Notices(held); n.Kind != kind || time.Since(start) != after || n.Reason != `queue "etl" is below its guarantee` {
				t.Errorf("heard %+v after %v, want %s after %v", n, time.Since(start), kind, after)
			}
			start = time.Now()
		}
		claim := func(ctx context.Context) {
			_, err := await(ctx, s, Request{Job: "e", Resources: size(1, 1)})
			if !errors.Is(err, ctx.Err()) {
				t.Error(err)
			}
		}
		var claimants sync.WaitGroup
		ctx, giveUp := context.WithCancel(t.Context())
		claimants.Go(func() { claim(ctx) })
		hear(Warn, q.PreemptAfter)
		giveUp()
		hear(Spare, reviewPeriod)

		synctest.Wait()
		claimants.Go(func() { claim(t.Context()) })
		hear(Warn, q.PreemptAfter)
		hear(Kill, q.Notice)
		s.Release(held, false)
		if claimants.Wait(); time.Since(start) > 0 || len(s.holders) != 1 {
			t.Errorf("the claimant waited another %v, and there are %d holders", time.Since(start), len(s.holders))
		}
	})
}
