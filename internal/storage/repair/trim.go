package repair

import (
	"context"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// A block that has been cut never grows again, so what a replica has beyond it can go at any
// time. Nothing relies on that but the node's free space.

// trimCopies has the holders of a block that has been cut give back the rest.
func (r *Repairer) trimCopies(id uint64, b *record.Block) {
	for _, node := range b.Nodes {
		if s := r.steward(node); s != nil { // or else its next audit does
			s.shorten(id, b.Length)
		}
	}
}

func (s *steward) shorten(id uint64, length int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.overlong) < maxReleased {
		s.overlong = append(s.overlong, &wire.Replica{Block: id, Length: length})
	}
	signal(s.nudge)
}

// trim tries a batch once. What it misses, a routine audit finds again.
func (s *steward) trim(ctx context.Context) {
	s.mu.Lock()
	n := min(len(s.overlong), deleteBatch)
	batch := s.overlong[:n:n]
	if s.overlong = s.overlong[n:]; len(s.overlong) > 0 {
		signal(s.nudge)
	}
	s.mu.Unlock()
	if n == 0 {
		return
	}
	call, cancel := context.WithTimeout(ctx, slotWait) // a disk that hangs must not hold up deletions
	defer cancel()
	if _, err := s.replicas.Trim(call, &wire.ReplicaList{Replicas: batch}); err != nil && ctx.Err() == nil {
		s.log.Warn("a node keeps the ends of truncated files until its next audit", "node", s.session.Name, "error", err)
	}
}
