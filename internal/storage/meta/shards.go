package meta

import (
	"io/fs"
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

// growsByStripes reports whether last is coded and can take more. A short stripe
// ends a block, since adding to it would mean overwriting its parity.
func growsByStripes(file namespace.Entry, last blockmap.Extent) bool {
	return last.GetShard() != nil && last.Size() < file.BlockSize && last.Size()%last.Scheme().Stripe() == 0
}

// allocateShards is Allocate for a coded file, whose last block, if any, is last.
// It returns nil if the segment cannot join that and is too small for a coded
// block of its own.
func (m *Manager) allocateShards(tx *journal.Tx, cluster *topology.Map, file namespace.Entry, last blockmap.Extent, req *wire.AllocateRequest, rng *rand.Rand) (*wire.Allocation, error) {
	s := file.Coding.Scheme()
	ask := placement.Request{Copies: s.Shards(), Writer: req.Near, Avoid: req.Failed, Full: req.Full}
	var parts []*record.Block
	var nodes []string // by shard; empty for one that is left to repair
	size := min(req.Length, file.BlockSize-last.Size())
	if growsByStripes(file, last) {
		parts, ask.Size = blockmap.Parts(tx.View, last.ID, last.Block), s.ShardLength(size)
		nodes = shardExtension(cluster, parts, ask, rng)
	}
	// A slow shard ends its block, since rebuilding it would read all the others.
	var fresh []string
	anew, freshSize := ask, min(req.Length, file.BlockSize)
	anew.Size = s.ShardLength(freshSize)
	if s.Worthwhile(freshSize) && (nodes == nil || slices.Contains(nodes, req.Replace)) {
		fresh = placeAround(req.Replace, cluster.Coded(s.Parity), anew, rng)
	}
	if nodes == nil && fresh == nil {
		if !s.Worthwhile(freshSize) {
			return nil, nil
		}
		var err error
		if fresh, err = placeShards(cluster, file.Coding, anew, rng); err != nil {
			return nil, err
		}
	}
	if fresh != nil {
		nodes, ask, size = fresh, anew, freshSize
		last, parts = blockmap.Extent{File: file.Id, Offset: file.Size}, make([]*record.Block, s.Shards())
		for i := range parts {
			parts[i] = &record.Block{Replicas: 1, Shard: &record.Shard{Coding: file.Coding, Index: uint32(i)}}
		}
	}

	m.dropPending(tx, file)
	gen := blockmap.NextGen(tx)
	for i, b := range parts {
		b.Pending = &record.Pending{Gen: gen, Length: ask.Size, Size: size}
		if nodes[i] != "" {
			b.Pending.Nodes = []uint64{cluster.Named(nodes[i]).ID}
		}
	}
	if last.Block = parts[0]; last.ID == 0 {
		blockmap.Add(tx, m.upkeep, &last, parts[1:]...)
	} else {
		blockmap.PutParts(tx, m.upkeep, last.ID, parts)
	}

	a := &wire.Allocation{Gen: gen, Length: size, Coding: wire.NewCoding(s)}
	for i, b := range parts {
		target := &wire.ShardTarget{Checksum: b.Shard.Checksum}
		if nodes[i] != "" {
			target.Peer = allocationOf(cluster, blockmap.Extent{ID: last.ID + uint64(i), Block: b}, 0, nil).Pipeline[0]
		}
		a.Shards = append(a.Shards, target)
	}
	return a, nil
}

// leastShards is how many a write needs: enough to bear one more loss, if the
// scheme is meant to bear any.
func leastShards(c *record.Coding) int { return int(c.Data + min(c.Parity, 1)) }

func placeShards(cluster *topology.Map, c *record.Coding, ask placement.Request, rng *rand.Rand) ([]string, error) {
	grid := cluster.Coded(int(c.Parity))
	ask.Avoid = forgive(grid, ask, int(c.Data), rng)
	nodes, err := grid.Place(ask, rng)
	if len(nodes) < leastShards(c) && len(ask.Avoid) > 0 {
		ask.Avoid = nil // a node that has failed once is better than none
		nodes, err = grid.Place(ask, rng)
	}
	switch {
	case err != nil:
		return nil, err
	case cluster.Settling && cluster.Silent > 0 && (len(nodes) < ask.Copies || grid.Narrow(nodes)):
		return nil, errSettling
	case len(nodes) < leastShards(c):
		return nil, fault.Newf(fault.ErrUnavailable, "a write coded %v needs %d nodes, and only %d are neither busy nor away", c.Scheme(), leastShards(c), len(nodes))
	}
	return append(nodes, make([]string, ask.Copies-len(nodes))...), nil
}

// shardExtension returns the nodes on which a block's shards can grow without
// losing one, or nil.
func shardExtension(cluster *topology.Map, parts []*record.Block, ask placement.Request, rng *rand.Rand) []string {
	nodes, held := make([]string, len(parts)), new(record.Block)
	for i, b := range parts {
		if names := cluster.Names(b.Nodes); len(names) > 0 {
			nodes[i], held.Nodes = names[0], append(held.Nodes, cluster.Named(names[0]).ID)
		}
	}
	if len(held.Nodes) < leastShards(parts[0].Shard.Coding) || extension(cluster, held, ask, rng) == nil {
		return nil
	}
	return nodes
}

// commitShards records a coded segment in parts.
func commitShards(parts []*record.Block, checksums []uint32) error {
	if len(checksums) != len(parts) {
		return fault.Newf(fs.ErrInvalid, "a segment of %d shards came with %d checksums", len(parts), len(checksums))
	}
	for i, b := range parts {
		b.Shard.Size, b.Shard.Checksum = b.Shard.Size+b.Pending.Size, checksums[i]
	}
	return nil
}
