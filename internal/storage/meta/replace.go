package meta

import (
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

type placer interface {
	Place(placement.Request, *rand.Rand) ([]string, error)
	Narrow([]string) bool
}

// placeAround returns ask.Have and nodes for all the other copies, without slow.
// It returns nil if that would cost a copy or some spread: a slow node keeps data
// as well as any.
func placeAround(slow string, grid placer, ask placement.Request, rng *rand.Rand) []string {
	if slow == "" {
		return nil
	}
	ask.Avoid = append(slices.Clone(ask.Avoid), slow)
	more, err := grid.Place(ask, rng)
	nodes := slices.Concat(ask.Have, more)
	if err != nil || len(nodes) < ask.Copies || grid.Narrow(nodes) {
		return nil
	}
	return nodes
}

// replacement returns the nodes on which b can grow with a newcomer in place of
// req.Replace, or nil. The newcomer is last, where its copying holds up the least.
// The slow node remains a holder until a commit shows that the newcomer has it all.
func replacement(cluster *topology.Map, b *record.Block, req *wire.AllocateRequest, ask placement.Request, rng *rand.Rand) []string {
	ask.Have = slices.DeleteFunc(cluster.Names(b.Nodes), func(name string) bool { return name == req.Replace })
	if !slices.Contains(ask.Have, req.Source) || len(ask.Have) != ask.Copies-1 {
		return nil
	}
	ask.Size, ask.Avoid = b.Length+ask.Size, slices.Concat(ask.Avoid, cluster.Names(b.Damaged))
	return placeAround(req.Replace, cluster, ask, rng)
}
