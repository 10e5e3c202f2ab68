package placement

import (
	"math/rand/v2"
	"slices"
)

// Coded returns the grid for the shards of blocks that bear the loss of parity
// of them.
func (g *Grid) Coded(_ int) *Grid { return g }

// Keep returns which of among, which hold the same shard, best joins others.
func (g *Grid) Keep(others, among []string) string {
	joined, _ := g.resolve(others)
	known, _ := g.resolve(among)
	if len(known) == 0 {
		return among[0]
	}
	candidates := make([]candidate, len(known))
	for i, n := range known {
		candidates[i].node = n
	}
	if best, _ := bestBeside(joined, candidates); best != nil {
		return best.Name
	}
	return known[0].Name
}

// Move is Widen, and also says which copy the new one is to replace.
func (g *Grid) Move(have []string, size int64, avoid []string, rng *rand.Rand) (from, to string, ok bool) {
	if to, ok = g.Widen(have, size, avoid, rng); !ok {
		return "", "", false
	}
	return g.Surplus(append(slices.Clip(have), to), len(have))[0], to, true
}
