package repair

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/wire"
)

const auditBatch = 1000 // findings in one transaction

// A standing is what a node's copy of a block is good for.
type standing int

const (
	absent standing = iota // or out of date
	damaged
	whole
)

func recorded(b *record.Block, node uint64) standing {
	switch {
	case slices.Contains(b.GetNodes(), node):
		return whole
	case slices.Contains(b.GetDamaged(), node):
		return damaged
	}
	return absent
}

// actual judges a replica, which may be nil. One of a later generation than b's
// is good: it took a segment that was not committed, after all that was.
func actual(b *record.Block, r *wire.Replica) standing {
	switch {
	case r == nil || b.GetLength() == 0 || r.Gen < b.Gen || r.Length < b.Length:
		return absent
	case r.Damaged:
		return damaged
	}
	return whole
}

// A finding is a block on which the node and the record may disagree.
type finding struct {
	id      uint64
	replica *wire.Replica // as listed; may be nil
	gen     uint64        // of the record, before the listing
	was     standing      // in the record, before the listing
}

// audit makes the block map agree with what the node holds. If the listing
// breaks off, it changes nothing.
func (s *steward) audit(ctx context.Context) error {
	var findings []finding
	// The snapshot comes first. Whatever it says that the node holds was synced
	// before the listing, so what the listing lacks is really missing.
	err := s.journal.View(func(v *journal.View) error {
		listed, err := s.list(ctx)
		if err != nil {
			return err
		}
		for id := range blockmap.HeldBy(v, s.session.ID) {
			b := blockmap.Get(v, id)
			if was := recorded(b, s.session.ID); was != actual(b, listed[id]) {
				findings = append(findings, finding{id, listed[id], b.GetGen(), was})
			}
			if b.GetCut() && listed[id].GetLength() > b.Length && !listed[id].Damaged {
				s.shorten(id, b.Length)
			}
			delete(listed, id)
		}
		for id, r := range listed {
			findings = append(findings, finding{id: id, replica: r})
		}
		return nil
	})
	if err != nil {
		return err
	}

	strangers := 0
	for batch := range slices.Chunk(findings, auditBatch) {
		err := s.journal.Update(ctx, func(tx *journal.Tx) error {
			for _, f := range batch {
				if blockmap.Issued(tx.View, f.id) {
					s.settle(tx, f)
				} else {
					strangers++
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if strangers > 0 {
		s.log.Warn("a node holds blocks that this server never issued, and keeps them; is the server's data folder an old copy?",
			"node", s.session.Name, "blocks", strangers)
	}
	return nil
}

func (s *steward) list(ctx context.Context) (map[uint64]*wire.Replica, error) {
	stream, err := s.replicas.Inventory(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	listed := map[uint64]*wire.Replica{}
	for {
		page, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return listed, nil
		} else if err != nil {
			return nil, err
		}
		for _, r := range page.Replicas {
			listed[r.Block] = r
		}
	}
}

// settle acts on a finding, as far as it still applies.
func (s *steward) settle(tx *journal.Tx, f finding) {
	node := s.session.ID
	b := blockmap.Get(tx.View, f.id)
	is := actual(b, f.replica)
	switch {
	case recorded(b, node) != f.was && b != nil:
		return // a write or a repair has had the last word
	case is == absent && (f.was == absent || b == nil):
		if !wanting(s.cluster(), b) {
			tx.OnCommit(func() { s.release(f.id) })
		}
		return
	case is == absent && b.Gen != f.gen:
		return // it has taken a segment since
	}

	b.Nodes, b.Damaged = without(b.Nodes, node), without(b.Damaged, node)
	if is != whole && slices.Contains(b.Pending.GetNodes(), node) {
		b.Pending = nil // its writer will send the segment again
	}
	switch is {
	case whole:
		b.Nodes = append(b.Nodes, node)
	case damaged:
		b.Damaged = append(b.Damaged, node)
		s.log.Warn("a replica is corrupt, and will be replaced", "node", s.session.Name, "block", f.id)
	}
	blockmap.Put(tx, s.Repairer, f.id, b)
}
