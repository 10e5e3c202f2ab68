package meta

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"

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
// just asks again, and what it had committed keeps all its copies. A node
// that the writer finds slow is left out only where that costs no copy and no spread.
func (m *Manager) Allocate(ctx context.Context, req *wire.AllocateRequest) (*wire.Allocation, error) {
	if req.Length <= 0 || req.Length > wire.MaxSegment {
		return nil, fault.Newf(fs.ErrInvalid, "a segment has 1 to %d bytes, not %d", wire.MaxSegment, req.Length)
	}
	cluster := m.cluster()
	rng := newRand()
	var a *wire.Allocation
	err := m.journal.Update(ctx, func(tx *journal.Tx) error {
		who := auth.Caller(ctx)
		file, lease, err := m.leased(tx.View, who, req.Lease)
		if err != nil {
			return err
		}
		// The token with which a replacement copies the last block passes through the writer.
		if file.Owner != "" && namespace.Allow(who, file, "", namespace.Read) != nil {
			req.Source = ""
		}
		if req.Offset != file.Size {
			return fault.Newf(fault.ErrStale, "the file has %d bytes, not %d", file.Size, req.Offset)
		}
		last, _ := blockmap.At(tx.View, file.Id, max(file.Size-1, 0))
		if last.Size() == 0 || last.Piece > 0 || req.Anew {
			last = blockmap.Extent{}
		}
		if file.Coding != nil && !lease.Plain {
			a, err = m.allocateShards(tx, cluster, file, last, req, rng)
		}
		if a == nil && err == nil {
			a, err = m.allocateReplicas(tx, cluster, file, last, req, rng)
		}
		return err
	})
	return a, err
}

// allocateReplicas is Allocate for a replicated segment. e is the file's last
// block, if any.
func (m *Manager) allocateReplicas(tx *journal.Tx, cluster *topology.Map, file namespace.Entry, e blockmap.Extent, req *wire.AllocateRequest, rng *rand.Rand) (_ *wire.Allocation, err error) {
	ask := placement.Request{Copies: int(file.Replicas), Writer: req.Near, Avoid: req.Failed, Full: req.Full}
	var nodes []string
	if e.Block != nil && e.Shard == nil && e.Length < file.BlockSize {
		ask.Size = min(req.Length, file.BlockSize-e.Length)
		nodes = extension(cluster, e.Block, ask, rng)
	}
	var source *wire.Peer
	if slices.Contains(nodes, req.Replace) {
		if swapped := replacement(cluster, e.Block, req, ask, rng); swapped != nil {
			read := &wire.Grant_Read{Read: &wire.ReadGrant{Gen: e.Gen, Length: e.Length}}
			nodes, source = swapped, cluster.Peer(cluster.Named(req.Source), &wire.Grant{Block: e.ID, Right: read})
		}
	}
	if nodes == nil || slices.Contains(nodes, req.Replace) {
		anew := ask
		anew.Size = min(req.Length, file.BlockSize)
		fresh := placeAround(req.Replace, cluster, anew, rng)
		if fresh == nil && nodes == nil {
			if fresh, err = placeReplicas(cluster, anew, rng); err != nil {
				return nil, err
			}
		}
		if fresh != nil {
			nodes, ask = fresh, anew
			e = blockmap.Extent{File: file.Id, Offset: file.Size, Block: &record.Block{Replicas: file.Replicas}}
		}
	}
	if cluster.Settling && cluster.Silent > 0 && (len(nodes) < ask.Copies || cluster.Narrow(nodes)) {
		return nil, errSettling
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
	return allocationOf(cluster, e, file.BlockSize-e.Length-ask.Size, source), nil
}

func placeReplicas(cluster *topology.Map, ask placement.Request, rng *rand.Rand) ([]string, error) {
	ask.Avoid = forgive(cluster.Grid, ask, 1, rng)
	nodes, err := cluster.Place(ask, rng)
	if errors.Is(err, fault.ErrUnavailable) {
		ask.Avoid = nil // a node that has failed once is better than none
		return cluster.Place(ask, rng)
	}
	return nodes, err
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

// allocationOf signs e's pending segment. source is for a last node that is new to e.
func allocationOf(cluster *topology.Map, e blockmap.Extent, room int64, source *wire.Peer) *wire.Allocation {
	a := &wire.Allocation{Gen: e.Pending.Gen, Length: e.Pending.Length}
	for i, id := range e.Pending.Nodes {
		write := &wire.WriteGrant{BaseGen: e.Gen, Gen: a.Gen, Offset: e.Length, Length: a.Length, Room: room}
		if i+1 < len(e.Pending.Nodes) {
			write.Next = cluster.Node(e.Pending.Nodes[i+1]).Addr
		} else {
			write.Source = source
		}
		a.Pipeline = append(a.Pipeline, cluster.Peer(cluster.Node(id), &wire.Grant{Block: e.ID, Right: &wire.Grant_Write{Write: write}}))
	}
	return a
}
