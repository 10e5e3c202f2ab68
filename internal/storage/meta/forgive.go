package meta

import (
	"math/rand/v2"
	"sort"

	"github.com/fallow/fallow/internal/placement"
)

// forgive returns the nodes that a write can afford to avoid, of those that have
// failed its writer, the latest first. They may be well again, or the fault may be
// the writer's. So the earliest get another try if without them one environment's
// loss would leave fewer than the needed copies. The latest never does, lest one bad
// node stop all writes in a small cluster.
func forgive(grid *placement.Grid, ask placement.Request, needed int, rng *rand.Rand) []string {
	failed := ask.Avoid
	exposed := func(avoided int) bool {
		ask.Avoid = failed[:avoided]
		nodes, _ := grid.Place(ask, rng) // without any it is exposed
		heaviest, _, _ := grid.Heaviest(nodes)
		return len(nodes)-heaviest < needed
	}
	if len(failed) < 2 || !exposed(len(failed)) || exposed(1) {
		return failed
	}
	return failed[:1+sort.Search(len(failed)-2, func(i int) bool { return exposed(i + 2) })]
}
