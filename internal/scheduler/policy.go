package scheduler

import (
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/fault"
)

// A Policy names a way to choose among the nodes that have room.
type Policy string

// The policies.
const (
	// Current picks at random, in proportion to the cores free now.
	Current Policy = "current"
	// MostFree picks the node with the most cores free now.
	MostFree Policy = "most-free"
	// Classes is Current within the classes whose history suits the job.
	Classes Policy = "classes"
	// RecentPeak picks the node with the most cores free at its last hour's peak.
	RecentPeak Policy = "recent-peak"
	// Forecast picks the core that is most likely to stay free for long enough,
	// and would rather wait a little than take one that is not.
	Forecast Policy = "forecast"

	DefaultPolicy = Forecast
)

// A strategy is what a Policy does.
type strategy struct {
	byClass bool
	tracks  bool // it follows each node's use
	wary    bool // it weighs a request's length, and may pass over room
	// A strategy either ranks the nodes or picks one.
	rank ranker
	// pick returns a node that meets the need, or nil. It is given at least one
	// pool, and each has cores on offer.
	pick func([]*pool, need, *rand.Rand) *node
}

var strategies = map[Policy]strategy{
	Current:    {pick: pickByRoom},
	MostFree:   {pick: pickFreest},
	Classes:    {pick: pickByRoom, byClass: true},
	RecentPeak: {rank: recentShortfall, tracks: true},
	Forecast:   {rank: forecastRisk, tracks: true, byClass: true, wary: true},
}

// ParsePolicy returns the policy with the given name.
func ParsePolicy(name string) (Policy, error) {
	if _, ok := strategies[Policy(name)]; ok {
		return Policy(name), nil
	}
	var names []string
	for p := range strategies {
		names = append(names, string(p))
	}
	slices.Sort(names)
	return "", fault.Newf(fs.ErrInvalid, "unknown scheduling policy %q; choose one of %s", name, strings.Join(names, ", "))
}

// draws is how many blind draws pickByRoom makes before it lists the nodes that
// fit. If they all miss, that list is probably short.
const draws = 16

func pickByRoom(pools []*pool, want need, rng *rand.Rand) *node {
	var total int64
	for _, p := range pools {
		total += p.cores()
	}
	for range draws {
		if n := nodeAt(pools, rng.Int64N(total)); want.metBy(n) {
			return n
		}
	}
	var pick *node
	var seen int64
	for _, p := range pools {
		p.walk(&want, func(n *node) {
			if seen += n.offer.MilliCores; rng.Int64N(seen) < n.offer.MilliCores {
				pick = n
			}
		})
	}
	return pick
}

func pickFreest(pools []*pool, want need, _ *rand.Rand) *node {
	var pick *node
	for _, p := range pools {
		p.walk(&want, func(n *node) {
			pick = n
			want.size.MilliCores = n.offer.MilliCores + 1 // only a freer node will do now
		})
	}
	return pick
}
