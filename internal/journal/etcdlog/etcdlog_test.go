package etcdlog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/etcdhost"
	"github.com/fallow/fallow/internal/rpc"
)

type rig struct {
	*testing.T
	etcd clientv3.KV
}

// newRig returns an etcd whose only server, a, leads.
func newRig(t *testing.T) (rig, *Log) {
	t.Parallel()
	member, err := etcdhost.Start(etcdhost.MemberConfig{Dir: filepath.Join(t.TempDir(), "etcd"), Addr: "127.0.0.1:1", Listener: rpc.NewListener(nil)})
	if err != nil {
		t.Fatal(err)
	}
	r := rig{t, member.Client}
	t.Cleanup(func() { r.must(member.Close()) })
	a := r.seat("a")
	r.must(a.Found(t.Context()))
	return r, r.elect(a)
}

func (r rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r rig) seat(name string) *Seat {
	return NewSeat(NewShelf(r.etcd, "/c/"), func() Server { return Server{Name: name, Addr: name + ":1"} })
}

func (r rig) elect(s *Seat) *Log {
	r.Helper()
	for {
		vacant, err := s.Vacant(r.Context())
		if r.must(err); vacant == nil {
			time.Sleep(20 * time.Millisecond)
			continue
		}
		log, err := s.Claim(r.Context(), vacant)
		if r.must(err); log != nil {
			return log
		}
	}
}

func (r rig) append(log *Log, from, to uint64) {
	r.Helper()
	for i := from; i <= to; i++ {
		r.must(log.Append(r.Context(), i, fmt.Append(nil, i)))
	}
}

func (r rig) expectBounds(log *Log, first, last uint64) {
	r.Helper()
	if f, l, err := log.Bounds(r.Context()); f != first || l != last || err != nil {
		r.Errorf("the log holds %d to %d, %v; want %d to %d", f, l, err, first, last)
	}
}

func TestOnlyTheLatestTermWrites(t *testing.T) {
	r, old := newRig(t)
	ctx := t.Context()
	r.append(old, 1, 1)
	restarted := r.elect(r.seat("a"))
	for what, err := range map[string]error{
		"append": old.Append(ctx, 2, nil), "trim": old.Trim(ctx, journal.Position{Index: 1}), "dismissal": old.Dismiss(ctx, "a"),
	} {
		if !errors.Is(err, ErrDeposed) {
			t.Errorf("%s by the old term: %v", what, err)
		}
	}
	r.must(old.Resign(ctx)) // which must not end the new term

	r.append(restarted, 2, 3)
	r.must(restarted.Trim(ctx, journal.Position{Index: 2}))
	r.must(restarted.Enlist(ctx, Server{Name: "b"}))
	r.must(restarted.Resign(ctx))
	b := r.seat("b")
	if vacant, err := b.Vacant(ctx); vacant == nil {
		t.Errorf("a resignation has left no vacancy: %v", err)
	}
	next := r.elect(b)
	if next.Term <= restarted.Term || restarted.Term <= old.Term {
		t.Errorf("the terms are %d, %d and %d", old.Term, restarted.Term, next.Term)
	}
	r.expectBounds(next, 2, 3)
	if got, err := next.Read(ctx, 2); err != nil || len(got) != 2 || string(got[0]) != "2" {
		t.Errorf("read %q, %v", got, err)
	}
	if _, err := next.Read(ctx, 1); err == nil {
		t.Error("read a trimmed entry")
	}
}

func TestASilentLeaderStopsServingBeforeAnotherStarts(t *testing.T) {
	r, old := newRig(t)
	r.must(old.Enlist(t.Context(), Server{Name: "b"}))
	r.elect(r.seat("b"))
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if old.Confirm(ended) == nil {
		t.Error("the old leader would still answer reads")
	}
	old.pulse(t.Context())
	if err := old.Confirm(t.Context()); !errors.Is(err, ErrDeposed) {
		t.Errorf("after its next pulse: %v", err)
	}
}

func TestAClaimFailsIfTheLeaderHasShownLife(t *testing.T) {
	r, log := newRig(t)
	r.must(log.Enlist(t.Context(), Server{Name: "b"}))
	b := r.seat("b")
	seen, err := b.Look(t.Context())
	r.must(err)
	r.must(log.amend(t.Context(), log.enter(log.self())))
	if rival, err := b.Claim(t.Context(), seen); rival != nil || err != nil {
		t.Errorf("got a term: %t, %v", rival != nil, err)
	}
}

func TestARemovedServerCannotReturn(t *testing.T) {
	r, log := newRig(t)
	r.must(errors.Join(log.Enlist(t.Context(), Server{Name: "b"}), log.Dismiss(t.Context(), "b")))
	b := r.seat("b")
	b.pulse(t.Context())
	if _, err := b.Vacant(t.Context()); !errors.Is(err, ErrRemoved) {
		t.Errorf("got %v", err)
	}
}

// A lossyKV loses the answer to every other transaction.
type lossyKV struct {
	clientv3.KV
	n *atomic.Int64
}

func (kv lossyKV) Txn(ctx context.Context) clientv3.Txn {
	return &lossyTxn{kv.KV.Txn(ctx), kv.n.Add(1)%2 == 1}
}

type lossyTxn struct {
	clientv3.Txn
	lose bool
}

func (t *lossyTxn) If(c ...clientv3.Cmp) clientv3.Txn  { t.Txn.If(c...); return t }
func (t *lossyTxn) Then(o ...clientv3.Op) clientv3.Txn { t.Txn.Then(o...); return t }

func (t *lossyTxn) Commit() (*clientv3.TxnResponse, error) {
	resp, err := t.Txn.Commit()
	if t.lose {
		return nil, context.DeadlineExceeded
	}
	return resp, err
}

func TestWritesWhoseAnswersAreLostTakeEffectOnce(t *testing.T) {
	r, _ := newRig(t)
	r.etcd = lossyKV{r.etcd, new(atomic.Int64)}
	log := r.elect(r.seat("a"))
	r.append(log, 1, 3)
	r.must(log.Trim(t.Context(), journal.Position{Index: 3}))
	for _, index := range []uint64{1, 3, 5} {
		if log.Append(t.Context(), index, []byte("other")) == nil {
			t.Errorf("entry %d was taken out of turn", index)
		}
	}
	r.expectBounds(log, 3, 3)
}

func TestTrimmingSparesWhatStandbysLack(t *testing.T) {
	r, log := newRig(t)
	r.append(log, 1, 9)
	now, end := time.Now(), journal.Position{Index: 9, Weight: 2 * mostWeight}
	servers := map[string]Server{
		"up, far behind":   {Durable: journal.Position{Index: 2, Weight: mostWeight + 1}, changed: now},
		"up, stuck":        {Durable: journal.Position{Index: 1}, changed: now},
		"down, not far":    {Durable: journal.Position{Index: 4, Weight: end.Weight - keepWeight + 1}},
		"down, far behind": {Durable: journal.Position{Index: 1, Weight: end.Weight - keepWeight}},
	}
	for _, step := range []struct {
		first uint64
		held  string
	}{{2, "up, far behind"}, {4, "down, not far"}, {9, ""}} {
		log.roster = &Roster{Term: log.Term, seen: now, Servers: slices.Collect(maps.Values(servers))}
		r.must(log.Trim(t.Context(), end))
		r.expectBounds(log, step.first, 9)
		delete(servers, step.held)
	}
}

func TestFoundingDoesNotDisplaceARunningServer(t *testing.T) {
	r, log := newRig(t)
	r.append(log, 1, 2)
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		log.Pulse(ctx)
	}()
	err := r.seat("b").Found(t.Context())
	stop()
	if <-stopped; err == nil {
		t.Fatal("a second cluster was founded over the first")
	}
	r.expectBounds(log, 0, 2)

	r.must(r.seat("b").Found(t.Context()))
	r.expectBounds(log, 0, 0)
	if err := log.Append(t.Context(), 1, nil); !errors.Is(err, ErrDeposed) {
		t.Errorf("append by the old cluster's leader: %v", err)
	}
}

func TestAnEtcdThatHasLostItsDataIsNoticed(t *testing.T) {
	_, log := newRig(t)
	log.roster.revision += 1000
	if _, err := log.Vacant(t.Context()); !errors.Is(err, ErrRemoved) {
		t.Errorf("got %v", err)
	}
}
