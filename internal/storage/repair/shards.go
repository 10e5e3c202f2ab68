package repair

import (
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

// holdersOf returns a node for each shard that has one, but for the shard skip.
func holdersOf(cluster *topology.Map, shards []*record.Block, skip int) (nodes []string) {
	for i, b := range shards {
		if names := preferred(cluster, b); len(names) > 0 && i != skip {
			nodes = append(nodes, names[0])
		}
	}
	return nodes
}

// preferred returns a shard's nodes that are to keep it, or if none is, all.
func preferred(cluster *topology.Map, b *record.Block) []string {
	if staying := cluster.Staying(b.Nodes); len(staying) > 0 {
		return staying
	}
	return cluster.Names(b.Nodes)
}

func hasSurplus(b *record.Block) bool { return len(b.Nodes)+len(b.Damaged) > 1 }

// assessShards ranks a coded block with a replicated one that can bear as many
// more losses.
func assessShards(cluster *topology.Map, shards []*record.Block) urgency {
	s, have := shards[0].Scheme(), holdersOf(cluster, shards, -1)
	shedding := func(name string) bool { return cluster.Named(name).Shedding() }
	switch {
	case len(have) < s.Shards():
		return min(urgency(max(len(have)-s.Data, 0)), short)
	case shards[0].Pending != nil:
		return healthy // its commit will bring it back
	case slices.ContainsFunc(shards, hasSurplus) || slices.ContainsFunc(have, shedding) || cluster.Coded(s.Parity).Narrow(have):
		return untidy
	}
	return healthy
}

// planShards is plan for a coded block. It gives no node two of its shards.
func planShards(cluster *topology.Map, shards []*record.Block, avoid []string, rng *rand.Rand) step {
	s, length := shards[0].Scheme(), shards[0].Length
	grid, have := cluster.Coded(s.Parity), holdersOf(cluster, shards, -1)
	available := func(name string) bool { return cluster.Named(name).Available() }
	readable := 0
	for _, b := range shards {
		avoid = append(slices.Clip(avoid), cluster.Names(b.Nodes)...)
		if slices.ContainsFunc(cluster.Names(slices.Concat(b.Nodes, b.Damaged)), available) {
			readable++
		}
	}

	if missing := slices.IndexFunc(shards, func(b *record.Block) bool { return len(cluster.Names(b.Nodes)) == 0 }); missing >= 0 && readable >= s.Data {
		// A damaged copy is replaced where it lies, which leaves nothing to delete.
		for _, name := range cluster.Names(shards[missing].Damaged) {
			if available(name) && !slices.Contains(avoid, name) && cluster.Fits(name, length) {
				return step{part: missing, copyTo: name}
			}
		}
		if to, _ := grid.Place(placement.Request{Copies: s.Shards(), Size: length, Have: have, Avoid: avoid, Repair: true}, rng); len(to) > 0 {
			return step{part: missing, copyTo: to[0]}
		}
	}
	for i, b := range shards {
		// Dropping a shard's second copy may be what frees a node for a missing one.
		if names := cluster.Names(b.Nodes); hasSurplus(b) && len(names) > 0 && b.Pending == nil && (len(have) >= s.Data || len(b.Damaged) == 0) {
			keep := grid.Keep(holdersOf(cluster, shards, i), preferred(cluster, b))
			if verify := len(names)+len(cluster.Names(b.Damaged)) > 1; !verify || available(keep) {
				return step{part: i, keep: []string{keep}, verify: verify}
			}
		}
	}
	// A shard that is still there can be copied even if its block is lost.
	for i, b := range shards {
		if names := cluster.Names(b.Nodes); len(names) == 1 && cluster.Named(names[0]).Shedding() && (readable >= s.Data || available(names[0])) {
			to, _ := grid.Place(placement.Request{Copies: len(have), Size: length, Have: holdersOf(cluster, shards, i), Avoid: avoid, Repair: true}, rng)
			return step{part: i, copyTo: append(to, "")[0]}
		}
	}
	if len(have) < s.Shards() || slices.ContainsFunc(shards, hasSurplus) || readable < s.Data {
		return step{}
	}
	from, to, _ := grid.Move(have, length, avoid, rng)
	return step{part: max(slices.Index(have, from), 0), copyTo: to}
}

// describeShard tells a node how to rebuild one shard from the others.
func describeShard(cluster *topology.Map, first uint64, shards []*record.Block, index int) *wire.Shard {
	b := shards[index]
	shard := &wire.Shard{Coding: wire.NewCoding(b.Scheme()), Index: uint32(index), Checksum: b.Shard.Checksum, Others: map[uint32]*wire.Peer{}}
	for _, c := range slices.Backward(cluster.Copies(first, shards...)) { // the best last
		if c.Shard != shard.Index && c.State != wire.Copy_SILENT {
			shard.Others[c.Shard] = c.Peer
		}
	}
	return shard
}
