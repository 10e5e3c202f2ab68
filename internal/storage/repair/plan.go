package repair

import (
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/topology"
)

// An urgency orders blocks: the lower, the sooner.
type urgency int

const (
	lastCopy   urgency = iota // one whole copy, or only damaged ones
	twoCopies                 // and more are wanted
	short                     // of copies, but with three or more
	untidy                    // too narrowly spread, or with copies to move or drop
	improvable                // healthy, but for a move that a sweep has thought of
	healthy
)

// assess says how much a block, given as its parts, needs attention. Copies on
// silent nodes count, so a short reboot copies nothing.
func assess(cluster *topology.Map, parts ...*record.Block) urgency {
	b := parts[0]
	if b.GetLength() == 0 {
		return healthy
	} else if b.Shard != nil {
		return assessShards(cluster, parts)
	}
	have := cluster.Names(b.Nodes)
	switch {
	case len(have) < int(b.Replicas):
		return min(urgency(max(len(have)-1, 0)), short)
	case b.Pending != nil:
		return healthy // its commit will bring it back
	case len(b.Nodes)+len(b.Damaged) > int(b.Replicas) || len(cluster.Staying(b.Nodes)) < len(have) || cluster.Narrow(have):
		return untidy
	}
	return healthy
}

// wanting reports whether b, which may be nil, lacks copies. Nothing of such a
// block is deleted, not even a copy that is out of date: it may be all that is
// left of the block's start.
func wanting(cluster *topology.Map, b *record.Block) bool {
	return b.GetLength() > 0 && len(cluster.Names(b.Nodes)) < int(b.Replicas)
}

// A step is one thing to do for a block. The zero step is to wait.
type step struct {
	part   int // the shard that it concerns
	copyTo string
	// keep are the nodes to be left as the only holders; if verify is set,
	// once each has checked its copy.
	keep   []string
	verify bool
}

// plan returns the next step for a replicated block that is not healthy.
func plan(cluster *topology.Map, b *record.Block, avoid []string, rng *rand.Rand) step {
	have, damaged := cluster.Names(b.Nodes), cluster.Names(b.Damaged)
	available := func(name string) bool { return cluster.Named(name).Available() }
	readable := slices.ContainsFunc(have, available) || slices.ContainsFunc(damaged, available)
	want, staying := int(b.Replicas), cluster.Staying(b.Nodes)
	switch {
	case !readable:
		return step{}

	case len(staying) < want:
		to, _ := cluster.Place(placement.Request{Copies: want, Size: b.Length, Have: staying, Avoid: slices.Concat(avoid, have), Repair: true}, rng)
		if len(to) == 0 {
			return step{}
		}
		return step{copyTo: to[0]}

	case len(b.Nodes)+len(b.Damaged) > want:
		surplus := cluster.Surplus(staying, want)
		keep := slices.DeleteFunc(staying, func(name string) bool { return slices.Contains(surplus, name) })
		// Forgetting a dead node deletes nothing.
		verify := len(have)+len(damaged) > len(keep)
		if verify && slices.ContainsFunc(keep, func(name string) bool { return !available(name) }) {
			return step{}
		}
		return step{keep: keep, verify: verify}
	}
	to, _ := cluster.Widen(have, b.Length, avoid, rng)
	return step{copyTo: to}
}
