package etcdlog

import (
	"context"
	"errors"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// ErrRemoved is returned to a server that is not on the roster.
var ErrRemoved = errors.New("this server is not one of the cluster's")

// A Seat is one server's place on the roster.
type Seat struct {
	*Shelf
	name string
	self func() Server

	mu      sync.Mutex
	roster  *Roster
	vouched time.Time // when the latest write of the entry that is known to be in began
	news    chan struct{}
}

// NewSeat returns the seat of the server that self describes at each moment.
func NewSeat(shelf *Shelf, self func() Server) *Seat {
	return &Seat{Shelf: shelf, name: self().Name, self: self, roster: new(Roster), news: make(chan struct{})}
}

// Roster returns the roster as it was last seen, and a channel that is closed
// when it has been seen again.
func (s *Seat) Roster() (*Roster, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roster, s.news
}

// Look reads the roster.
func (s *Seat) Look(ctx context.Context) (*Roster, error) {
	known, _ := s.Roster()
	resp, err := s.do(ctx, nil, s.withRoster()...)
	if err != nil {
		return nil, err
	}
	if resp.Header.Revision < known.revision { // etcd has gone back in time
		return nil, ErrRemoved
	}
	return s.note(resp, time.Time{})
}

// note takes in the roster from a transaction that, unless wrote is zero, began
// then and wrote this server's entry.
func (s *Seat) note(resp *clientv3.TxnResponse, wrote time.Time) (r *Roster, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roster, err = s.next(s.roster, resp); err != nil {
		return nil, err
	}
	if wrote.After(s.vouched) {
		s.vouched = wrote
	}
	close(s.news)
	s.news = make(chan struct{})
	return s.roster, nil
}

// Found makes this server the only one, and starts the log afresh from its
// state. It fails if another server is running.
func (s *Seat) Found(ctx context.Context) error {
	first, err := s.Look(ctx)
	if err != nil {
		return err
	}
	for r := first; len(r.Servers) > 0 && r.seen.Sub(first.seen) < DownAfter; {
		select {
		case <-time.After(pulseEvery):
		case <-ctx.Done():
		}
		if r, err = s.Look(ctx); err != nil {
			return err
		}
		for _, other := range r.Servers {
			if other.revision > first.revision {
				return errors.New("the cluster's server at " + other.Addr + " is running on the same etcd; stop it first, or join it from an empty folder")
			}
		}
	}

	// A transaction cannot put a key in a range that it deletes.
	self := s.self()
	absent := []clientv3.Cmp{writtenAt(s.servers+s.name, 0)}
	if _, err = s.do(ctx, absent, clientv3.OpDelete(s.prefix, clientv3.WithPrefix())); err == nil {
		_, err = s.do(ctx, absent, s.enter(self), clientv3.OpPut(s.key(self.Durable.Index), string(self.Durable.Marker())))
	}
	return err
}

// Pulse keeps the server's entry changing until ctx ends.
func (s *Seat) Pulse(ctx context.Context) {
	var writing sync.WaitGroup
	defer writing.Wait()
	ticker := time.NewTicker(pulseEvery)
	defer ticker.Stop()
	for {
		// One that is lost must not hold up the next.
		writing.Go(func() { s.pulse(ctx) })
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (s *Seat) pulse(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, DownAfter)
	defer cancel()
	began := time.Now()
	resp, err := s.etcd.Txn(ctx).If(exists(s.servers + s.name)).Then(s.withRoster(s.enter(s.self()))...).Else(s.withRoster()...).Commit()
	if err != nil {
		return // which shows as a lease that runs out
	}
	if !resp.Succeeded {
		began = time.Time{}
	}
	_, _ = s.note(resp, began) // likewise
}

// Vacant reads the roster, and returns it if this server may claim the
// leadership. It must not be called during a term of this server's: it ends one
// that an earlier run has left behind.
func (s *Seat) Vacant(ctx context.Context) (*Roster, error) {
	r, err := s.Look(ctx)
	if err != nil {
		return nil, err
	}
	if _, ok := r.Find(s.name); !ok {
		return nil, ErrRemoved
	}
	if r.Leader == s.name {
		if err := s.release(ctx, r.Term); err != nil {
			return nil, err
		}
		if r, err = s.Look(ctx); err != nil {
			return nil, err
		}
	}
	if leader, ok := r.Find(r.Leader); ok && r.Up(leader) {
		return nil, nil
	}
	return r, nil
}

func (s *Seat) release(ctx context.Context, term int64) error {
	_, err := s.do(ctx, []clientv3.Cmp{writtenAt(s.leader, term)}, clientv3.OpDelete(s.leader))
	return err
}

// Claim begins a term, given what Vacant returned. It returns nil if another
// server was quicker, or the leader has shown life since.
func (s *Seat) Claim(ctx context.Context, vacant *Roster) (*Log, error) {
	old, _ := vacant.Find(vacant.Leader)
	unchanged := []clientv3.Cmp{writtenAt(s.leader, vacant.Term), writtenAt(s.servers+vacant.Leader, old.revision), exists(s.servers + s.name)}
	claim := clientv3.OpTxn(unchanged, []clientv3.Op{clientv3.OpPut(s.leader, s.name), s.enter(s.self())}, nil)
	began := time.Now()
	resp, err := s.do(ctx, nil, s.withRoster(claim)...)
	if err != nil {
		return nil, err
	}
	// An earlier try may have been the one to succeed.
	r, err := s.note(resp, time.Time{})
	if err != nil || r.Leader != s.name {
		return nil, err
	}
	return newLog(s, r.Term, began), nil
}
