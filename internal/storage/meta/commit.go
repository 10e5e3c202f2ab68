package meta

import (
	"context"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

// dropPending forgets the file's uncommitted segment, if it has one.
func (m *Manager) dropPending(tx *journal.Tx, file namespace.Entry) {
	e, ok := blockmap.At(tx.View, file.Id, file.Size)
	if !ok {
		return
	} else if e.Length == 0 {
		blockmap.Remove(tx, m.upkeep, e)
		return
	}
	for i, b := range blockmap.Parts(tx.View, e.ID, e.Block) {
		if b.Pending != nil {
			b.Pending = nil
			blockmap.Put(tx, m.upkeep, e.ID+uint64(i), b)
		}
	}
}

// Commit implements wire.FilesServer.
func (m *Manager) Commit(ctx context.Context, req *wire.CommitRequest) (*wire.Empty, error) {
	who, cluster := auth.Caller(ctx), m.cluster()
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Empty, error) {
		file, lease, err := m.leased(tx.View, who, req.Lease)
		if err != nil {
			return nil, err
		}
		if req.Gen != 0 {
			if err := m.commitSegment(tx, cluster, file, req); err != nil {
				return nil, err
			}
		}
		if lease.Destination != "" && (req.Publish || req.Close) {
			if err := namespace.Publish(tx, who, file, lease.Destination, policyOf(lease)); err != nil {
				return nil, err
			}
			lease.Destination, lease.Overwrite = "", false
			tx.Put(record.Leases.Num(file.Id), lease)
		} else if lease.Destination != "" {
			if err := namespace.Claim(tx, file, lease.Destination); err != nil {
				return nil, err
			}
		}
		if lease.Feeds != 0 {
			if err := m.feed(tx, file, lease, req.Publish || req.Close); err != nil {
				return nil, err
			}
		}
		if req.Close && lease.Recodes != 0 {
			m.dropPending(tx, file)
			if err := finishRecoding(tx, cluster, file, lease); err != nil {
				return nil, err
			}
		}
		if req.Close {
			m.endLease(tx, file.Id)
		}
		return &wire.Empty{}, nil
	})
}

// commitSegment grows file, whose inode it shares with the caller.
func (m *Manager) commitSegment(tx *journal.Tx, cluster *topology.Map, file namespace.Entry, req *wire.CommitRequest) error {
	e, _ := blockmap.At(tx.View, file.Id, file.Size)
	parts := blockmap.Parts(tx.View, e.ID, e.Block)
	for _, b := range parts {
		// A commit outdates every copy outside the pipeline, such as those made for
		// a node that has been lost from it. The writer can send the segment again.
		if p := b.GetPending(); p.GetGen() != req.Gen || len(cluster.Names(p.Nodes)) < len(p.Nodes) {
			return fault.Newf(fault.ErrStale, "the segment's allocation no longer stands")
		}
	}
	if e.Shard != nil {
		if err := commitShards(parts, req.Checksums); err != nil {
			return err
		}
	} else if file.Coding != nil {
		file.Uncoded += e.Pending.Length
	}
	for _, b := range parts {
		b.Gen, b.Length, b.Nodes, b.Pending = req.Gen, b.Length+b.Pending.Length, b.Pending.Nodes, nil
	}
	blockmap.PutParts(tx, m.upkeep, e.ID, parts)
	file.Size, file.Modified = e.Offset+e.Size(), time.Now().UnixNano()
	return file.Resize(tx)
}
