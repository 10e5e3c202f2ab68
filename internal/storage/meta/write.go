package meta

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

var errSettling = fault.Newf(fault.ErrUnavailable, "the server has just started, and is waiting for its nodes")

// Allocate implements wire.FilesServer. It gives the file's next segment a new
// generation stamp and a pipeline: that of the last block if all is well with
// it, else that of a new block. So a writer that loses a node, or all of them,
// just asks again, and what it had committed keeps all its copies.
func (m *Manager) Allocate(ctx context.Context, req *wire.AllocateRequest) (*wire.Allocation, error) {
	if req.Length <= 0 || req.Length > wire.MaxSegment {
		return nil, fault.Newf(fs.ErrInvalid, "a segment has 1 to %d bytes, not %d", wire.MaxSegment, req.Length)
	}
	cluster := m.cluster()
	rng := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	var e blockmap.Extent
	err := m.journal.Update(ctx, func(tx *journal.Tx) error {
		file, _, err := leased(tx.View, auth.Caller(ctx), req.Lease)
		if err != nil {
			return err
		}
		if req.Offset != file.Size {
			return fault.Newf(fault.ErrStale, "the file has %d bytes, not %d", file.Size, req.Offset)
		}
		ask := placement.Request{Copies: int(file.Replicas), Writer: req.Near, Avoid: req.Failed, Full: req.Full}

		var nodes []string
		if e, _ = blockmap.At(tx.View, file.Id, max(file.Size-1, 0)); e.GetLength() > 0 && e.Length < file.BlockSize {
			ask.Size = min(req.Length, file.BlockSize-e.Length)
			nodes = extension(cluster, e.Block, ask, rng)
		}
		if nodes == nil {
			ask.Size = min(req.Length, file.BlockSize)
			if nodes, err = cluster.Place(ask, rng); errors.Is(err, fault.ErrUnavailable) {
				ask.Avoid = nil // a node that has failed once is better than none
				nodes, err = cluster.Place(ask, rng)
			}
			if err != nil {
				return err
			}
			e = blockmap.Extent{File: file.Id, Offset: file.Size, Block: &record.Block{Replicas: file.Replicas}}
		}
		if cluster.Settling && cluster.Silent > 0 && (len(nodes) < ask.Copies || cluster.Narrow(nodes)) {
			return errSettling
		}

		m.dropPending(tx, file)
		e.Pending = &record.Pending{Gen: blockmap.NextGen(tx), Length: ask.Size}
		for _, name := range nodes {
			e.Pending.Nodes = append(e.Pending.Nodes, cluster.Named(name).ID)
		}
		if e.ID == 0 {
			blockmap.Add(tx, m.upkeep, &e)
		} else {
			blockmap.Put(tx, m.upkeep, e.ID, e.Block)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return allocationOf(cluster, e), nil
}

// extension returns the nodes on which b can grow without losing a copy, or nil.
func extension(cluster *topology.Map, b *record.Block, ask placement.Request, rng *rand.Rand) []string {
	ask.Have = cluster.Names(b.Nodes)
	for _, name := range ask.Have {
		if !cluster.Named(name).Available() || !cluster.Fits(name, ask.Size) || slices.Contains(ask.Avoid, name) || slices.Contains(ask.Full, name) {
			return nil
		}
	}
	if more, _ := cluster.Place(ask, rng); len(more) > 0 {
		return nil // a new block can have more copies than this one has
	}
	return ask.Have
}

func allocationOf(cluster *topology.Map, e blockmap.Extent) *wire.Allocation {
	a := &wire.Allocation{Gen: e.Pending.Gen, Length: e.Pending.Length}
	for i, id := range e.Pending.Nodes {
		write := &wire.WriteGrant{BaseGen: e.Gen, Gen: a.Gen, Offset: e.Length, Length: a.Length}
		if i+1 < len(e.Pending.Nodes) {
			write.Next = cluster.Node(e.Pending.Nodes[i+1]).Addr
		}
		a.Pipeline = append(a.Pipeline, cluster.Peer(cluster.Node(id), &wire.Grant{Block: e.ID, Right: &wire.Grant_Write{Write: write}}))
	}
	return a
}

// dropPending forgets the file's uncommitted segment, if it has one.
func (m *Manager) dropPending(tx *journal.Tx, file namespace.Entry) {
	switch e, _ := blockmap.At(tx.View, file.Id, file.Size); {
	case e.GetPending() == nil:
	case e.Length == 0:
		blockmap.Remove(tx, m.upkeep, e)
	default:
		e.Pending = nil
		blockmap.Put(tx, m.upkeep, e.ID, e.Block)
	}
}

// Commit implements wire.FilesServer.
func (m *Manager) Commit(ctx context.Context, req *wire.CommitRequest) (*wire.Empty, error) {
	who, cluster := auth.Caller(ctx), m.cluster()
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Empty, error) {
		file, lease, err := leased(tx.View, who, req.Lease)
		if err != nil {
			return nil, err
		}
		if req.Gen != 0 {
			if err := m.commitSegment(tx, cluster, file, req.Gen); err != nil {
				return nil, err
			}
		}
		if lease.Destination != "" && (req.Publish || req.Close) {
			if err := namespace.Publish(tx, who, file, lease.Destination, policyOf(lease)); err != nil {
				return nil, err
			}
			tx.Put(record.Leases.Num(file.Id), &record.Lease{Id: lease.Id, User: lease.User})
		}
		if req.Close {
			m.endLease(tx, file.Id)
		}
		return &wire.Empty{}, nil
	})
}

func (m *Manager) commitSegment(tx *journal.Tx, cluster *topology.Map, file namespace.Entry, gen uint64) error {
	e, _ := blockmap.At(tx.View, file.Id, file.Size)
	p := e.GetPending()
	// A commit outdates every copy outside the pipeline, such as those made for
	// a node that has been lost from it. The writer can send the segment again.
	if p.GetGen() != gen || len(cluster.Names(p.Nodes)) < len(p.Nodes) {
		return fault.Newf(fault.ErrStale, "the segment's allocation no longer stands")
	}
	e.Gen, e.Length, e.Nodes, e.Pending = gen, e.Length+p.Length, p.Nodes, nil
	blockmap.Put(tx, m.upkeep, e.ID, e.Block)
	file.Size, file.Modified = e.Offset+e.Length, time.Now().UnixNano()
	file.Save(tx)
	return nil
}
