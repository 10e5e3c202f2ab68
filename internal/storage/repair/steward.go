package repair

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

const (
	auditInterval = time.Hour
	deleteBatch   = 256
	// maxReleased bounds the deletions remembered for a node. Those beyond it
	// are found again by an audit.
	maxReleased = 1 << 16
	// slotWait keeps steps from piling up behind a node whose disk hangs.
	slotWait = 10 * time.Second
)

// A steward looks after one node for one session. It alone audits the node and
// deletes from it, so that an audit never adopts what is about to be deleted.
type steward struct {
	*Repairer
	session   *inventory.Session
	replicas  wire.ReplicasClient
	slots     chan struct{} // one for each step at work on the node
	nudge     chan struct{}
	postponed []*wire.Replica // deletions that the node has passed over

	mu       sync.Mutex
	doubted  bool            // an audit is due
	unknown  bool            // what the node holds, or is yet to delete: copy nothing to it
	released map[uint64]bool // blocks to delete
	claimed  map[uint64]bool // blocks being copied to the node, or deleted from it
	overlong []*wire.Replica // to trim
}

func newSteward(r *Repairer, session *inventory.Session) *steward {
	return &steward{
		Repairer: r, session: session, replicas: wire.NewReplicasClient(session.Conn),
		slots: make(chan struct{}, stepsPerNode), nudge: make(chan struct{}, 1),
		doubted: true, unknown: true, released: map[uint64]bool{}, claimed: map[uint64]bool{},
	}
}

func (s *steward) doubt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.doubted = true
	signal(s.nudge)
}

func (s *steward) release(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.released) < maxReleased {
		s.released[id] = true
	} else {
		s.doubted = true
	}
	signal(s.nudge)
}

func (s *steward) claim(id uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unknown || s.claimed[id] {
		return false
	}
	s.claimed[id] = true
	return true
}

func (s *steward) unclaim(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.claimed, id)
	if s.released[id] {
		signal(s.nudge)
	}
}

func (s *steward) run(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.session.Context(), cancel)()

	routine := time.NewTicker(auditInterval + rand.N(auditInterval))
	defer routine.Stop()
	for {
		if err := s.work(ctx); err != nil && ctx.Err() == nil {
			s.log.Warn("cannot look after a node's replicas", "node", s.session.Name, "error", err)
			s.doubt()
			sleep(ctx, retryInterval)
		}
		s.trim(ctx)
		var later <-chan time.Time
		if len(s.postponed) > 0 {
			later = time.After(retryInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-later:
			for _, r := range s.postponed {
				s.release(r.Block)
			}
			s.postponed = nil
		case <-s.nudge:
		case <-routine.C:
			s.doubt()
		}
	}
}

func (s *steward) work(ctx context.Context) error {
	s.mu.Lock()
	doubted := s.doubted
	s.doubted = false
	s.mu.Unlock()
	if doubted {
		if err := s.audit(ctx); err != nil {
			return err
		}
		s.setUnknown(false)
	}
	for {
		batch := s.claimReleased()
		if len(batch) == 0 {
			return nil
		}
		err := s.delete(ctx, batch)
		s.setUnknown(err != nil)
		for _, id := range batch {
			s.unclaim(id)
		}
		if err != nil {
			return err
		}
	}
}

func (s *steward) setUnknown(unknown bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unknown = unknown
}

func (s *steward) claimReleased() (batch []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range s.released {
		if s.claimed[id] {
			continue
		}
		s.claimed[id] = true
		delete(s.released, id)
		if batch = append(batch, id); len(batch) == deleteBatch {
			break
		}
	}
	return batch
}

// delete deletes those of the released replicas that can still be spared.
func (s *steward) delete(ctx context.Context, released []uint64) error {
	doomed, cluster := new(wire.ReplicaList), s.cluster()
	err := s.journal.View(func(v *journal.View) error {
		// A replica may be above its record's generation, by a segment that was
		// never committed.
		gen := blockmap.LastGen(v)
		for _, id := range released {
			switch b := blockmap.Get(v, id); {
			case slices.Contains(blockmap.Holders(b), s.session.ID):
			case wanting(cluster, b):
				s.doubt() // the audit takes the copy back if it is good
			default:
				doomed.Replicas = append(doomed.Replicas, &wire.Replica{Block: id, Gen: gen})
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	passed, err := s.replicas.Delete(ctx, doomed)
	s.postponed = append(s.postponed, passed.GetReplicas()...)
	return err
}
