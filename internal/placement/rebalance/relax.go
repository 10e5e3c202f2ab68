package rebalance

import (
	"context"
	"math"
	"slices"
)

// Written out, the model's linear relaxation has a row for every pair of a
// folder and a subcluster, which a dense simplex cannot solve in time. So it is
// solved through its Lagrangian dual. With a price on each subcluster's
// resources in place of their limits, the cheapest assignment is found exactly
// in one pass over the tree, and its cost is a lower bound. A small linear
// program then finds the prices at which the assignments seen so far give the
// highest bound, and the two take turns.
//
// Any prices give a true bound, so a simplex that fails or is cut short costs
// time but never a wrong proof.

// maxTurns bounds the linear programs at one node.
const maxTurns = 200

// prices charge for use, and give back what the limits allow for free.
type prices struct {
	perUse []usage // by subcluster
	refund float64
}

// A cut is an assignment, as a row of the linear program: no bound is higher
// than what it costs.
type cut struct {
	at     []int
	use    []usage
	effort float64
}

func (c cut) costAt(p prices) float64 {
	cost := c.effort - p.refund
	for s, use := range c.use {
		cost += dot(use, p.perUse[s])
	}
	return cost
}

func dot(a, b usage) float64 { return a[load]*b[load] + a[space]*b[space] + a[intake]*b[intake] }

// A relaxation is what is known of a node's lower bound.
type relaxation struct {
	bound  float64
	prices prices // that give the bound
	cuts   []cut  // that hold it down; never empty
}

// relax bounds the current node, starting from what its parent found. It stops
// once the node is cut off, or plainly will not be.
func (b *brancher) relax(ctx context.Context, parent relaxation) relaxation {
	first := b.cheapest(parent.prices)
	r := relaxation{bound: first.costAt(parent.prices), prices: parent.prices, cuts: []cut{first}}
	if r.bound >= b.cutoff() {
		return r
	}
	for _, c := range parent.cuts {
		r.cuts = append(r.cuts, b.conform(c, first))
	}
	for turn := 0; turn < maxTurns && r.bound < b.cutoff() && !b.exhausted(ctx); turn++ {
		b.relaxations++
		p, hope, ok := b.bestPrices(ctx, r.cuts)
		if !ok {
			break
		}
		next := b.cheapest(p)
		if bound := next.costAt(p); bound > r.bound {
			r.bound, r.prices = bound, p
		}
		hopeless := hope < b.cutoff() && hope-r.bound <= b.cutoff()-hope
		if hopeless || len(r.cuts) > 4*len(b.subclusters)+8 {
			r.cuts = slices.DeleteFunc(r.cuts, func(c cut) bool { return c.costAt(p) > hope+1e-6*(1+hope) })
		}
		if r.cuts = append(r.cuts, next); hopeless {
			break
		}
	}
	return r
}

// conform returns c with each placing that is no longer allowed taken from other.
func (b *brancher) conform(c, other cut) cut {
	at := slices.Clone(c.at)
	for i, s := range at {
		if !b.allowed[i][s] {
			at[i] = other.at[i]
		}
	}
	return b.newCut(at)
}

// newCut also offers the assignment, which may happen to respect the limits.
func (b *brancher) newCut(at []int) cut {
	b.offer(at)
	l := b.layout(at)
	return cut{at: at, use: l.use, effort: l.effort()}
}

// cheapest returns the allowed assignment that costs least at the given prices.
func (b *brancher) cheapest(p prices) cut {
	// least[i][s] is the cost of folder i and all below it, if i is on s.
	for i := len(b.folders) - 1; i >= 0; i-- {
		f, least := &b.folders[i], b.least[i]
		for s := range least {
			least[s] = dot(b.demand(i, s), p.perUse[s])
			switch {
			case !b.allowed[i][s]:
				least[s] = math.Inf(1)
			case s != f.home:
				least[s] += b.perByte * float64(f.bytes)
			}
		}
		for _, child := range f.children {
			apart := slices.Min(b.least[child]) + b.perEntry
			for s, along := range b.least[child] {
				least[s] += min(along, apart)
			}
		}
	}
	at := make([]int, len(b.folders))
	for i, f := range b.folders {
		above, entry := f.home, b.perEntry
		if f.parent != none {
			above = at[f.parent]
		}
		if f.mount {
			entry = 0
		}
		at[i] = above
		if lowest := slices.Min(b.least[i]); lowest+entry < b.least[i][above] {
			at[i] = slices.Index(b.least[i], lowest)
		}
	}
	return b.newCut(at)
}
