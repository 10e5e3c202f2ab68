package repair

import (
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/topology"
)

// improve returns a move for a healthy block, if one would suit the tenants'
// present classes better or even out the nodes' space. The copy that it makes
// leaves the block with one too many, and dropping that completes the move.
func improve(cluster *topology.Map, parts []*record.Block, avoid []string, rng *rand.Rand) step {
	b := parts[0]
	if b.GetLength() == 0 || b.Pending != nil {
		return step{}
	}
	grid, have := cluster.Grid, cluster.Names(b.Nodes)
	if b.Shard != nil {
		grid, have = cluster.Coded(b.Scheme().Parity), holdersOf(cluster, parts, -1)
	}
	// There is no hurry, so no busy or absent node is waited for.
	if slices.ContainsFunc(have, func(name string) bool { return !cluster.Named(name).Available() }) {
		return step{}
	}
	from, to, ok := grid.Improve(have, b.Length, avoid, rng)
	if ok && b.Shard != nil {
		return step{part: slices.Index(have, from), copyTo: to}
	}
	return step{copyTo: to}
}
