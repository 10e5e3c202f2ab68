package availability

import "github.com/fallow/fallow/internal/sim/trace"

// Reads judges single replicated blocks against a set of traces. It is not safe
// for concurrent use.
type Reads struct {
	steps    int
	bySeries []moments
	fatal    tally
	busy     []moments
}

// NewReads returns a judge of blocks that have the given number of replicas.
func NewReads(set *trace.Set, reserve float64, replicas int) *Reads {
	r := &Reads{steps: steps(set), fatal: newTally(replicas, steps(set)), busy: make([]moments, replicas)}
	for _, s := range set.Tenants {
		r.bySeries = append(r.bySeries, busyMoments(set, s.Samples, reserve))
	}
	return r
}

// FailedShare returns the share of a block's reads that find every replica
// busy, given the index of the series that each replica's node follows.
func (r *Reads) FailedShare(series []int) float64 {
	for i, s := range series {
		r.busy[i] = r.bySeries[s]
	}
	return float64(r.fatal.reached(r.busy).count()) / float64(r.steps)
}
