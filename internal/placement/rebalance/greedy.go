package rebalance

import (
	"cmp"
	"context"
	"slices"
)

// A ranking says how eagerly a subtree is moved, given its use of the resource
// that is short, how much of that has to go, and what the move costs.
type ranking func(use, excess, cost float64) float64

func busiest(use, _, _ float64) float64            { return use }
func thriftiest(use, excess, cost float64) float64 { return min(use, excess) / (cost + rounding) }

// greedy takes subtrees off the subclusters that are over a watermark, worst
// subcluster first and in order of rank. Each goes to the least busy subcluster
// that stays under its watermarks, and nothing moves twice. It stops as soon as
// the watermarks are met.
func (m *model) greedy(ctx context.Context, rank ranking) []int {
	l := m.home()
	for progress := true; progress && ctx.Err() == nil; {
		progress = slices.ContainsFunc(l.shortages(), func(short shortage) bool { return l.shed(short, rank) })
	}
	return l.at
}

// A shortage is a watermark that is exceeded.
type shortage struct {
	subcluster int
	resource   resource
}

// shortages returns the worst first.
func (l *layout) shortages() []shortage {
	var list []shortage
	for s, use := range l.use {
		for _, r := range watermarked {
			if use[r] > 1+rounding {
				list = append(list, shortage{s, r})
			}
		}
	}
	slices.SortStableFunc(list, func(a, b shortage) int {
		return cmp.Compare(l.use[b.subcluster][b.resource], l.use[a.subcluster][a.resource])
	})
	return list
}

// shed moves the first subtree by rank that fits elsewhere, if there is one.
func (l *layout) shed(short shortage, rank ranking) bool {
	from, r := short.subcluster, short.resource
	loads, bytes := make([]float64, len(l.at)), make([]int64, len(l.at)) // of subtrees
	best, target, highest := none, none, 0.0
	for i := len(l.at) - 1; i >= 0; i-- {
		f := &l.folders[i]
		if f.home != from || l.at[i] != from || f.pinned {
			continue
		}
		loads[i] += f.load / l.settings.LoadWatermark
		bytes[i] += f.bytes
		if f.parent != none {
			loads[f.parent] += loads[i]
			bytes[f.parent] += bytes[i]
		}
		use := usage{load: loads[i], space: float64(bytes[i]) * l.spaceUnit[from]}
		cost := l.perByte*float64(bytes[i]) + l.perEntry
		if score := rank(use[r], l.use[from][r]-1, cost); score > highest {
			if to := l.leastBusy(r, from, loads[i], bytes[i]); to != none {
				best, target, highest = i, to, score
			}
		}
	}
	if best != none {
		l.putAll(l.subtree(nil, best), target)
	}
	return best != none
}

// leastBusy returns the subcluster that uses least of r among those that have
// room for more load and bytes, or none.
func (l *layout) leastBusy(r resource, except int, moreLoad float64, bytes int64) int {
	best := none
	for s, use := range l.use {
		moreSpace := float64(bytes) * l.spaceUnit[s]
		use.add(usage{moreLoad, moreSpace, moreSpace}, 1)
		ceiling := l.lenient.ceiling[s]
		ceiling[r] = 1
		if s != except && l.subclusters[s].Capacity > 0 && use.over(ceiling) == 0 && (best == none || l.use[s][r] < l.use[best][r]) {
			best = s
		}
	}
	return best
}
