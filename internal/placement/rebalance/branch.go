package rebalance

import (
	"context"
	"math"
	"slices"
)

// gap is the share of the objective by which a plan may miss the best and
// still count as optimal.
const gap = 1e-4

// A brancher searches all assignments that meet a goal, depth first. A node of
// its search is the set of placings that are still allowed.
type brancher struct {
	*search
	goal      goal
	allowed   [][]bool    // by folder and subcluster
	least     [][]float64 // scratch for cheapest, likewise
	worstCost float64     // of any assignment that meets the strict goal
}

// branchAndBound offers the best assignment that meets g, and reports whether
// it had the time to make sure of it, or that there is none.
func (s *search) branchAndBound(ctx context.Context, g goal) bool {
	b := &brancher{search: s, goal: g, worstCost: s.peakWeight(load) + s.peakWeight(space)}
	for sub, use := range s.fixed {
		if use.over(g.ceiling[sub]) > 0 {
			return true
		}
	}
	for i, f := range s.folders {
		allowed := make([]bool, len(s.subclusters))
		for sub := range allowed {
			allowed[sub] = s.fits(i, sub, g)
		}
		if !slices.Contains(allowed, true) {
			return true
		}
		b.allowed = append(b.allowed, allowed)
		b.least = append(b.least, make([]float64, len(allowed)))
		b.worstCost += s.perByte*float64(f.bytes) + s.perEntry
	}
	return b.explore(ctx, relaxation{prices: prices{perUse: make([]usage, len(s.subclusters))}})
}

// cutoff returns the bound at which a node holds nothing worth finding.
func (b *brancher) cutoff() float64 {
	if b.met || b.goal.price > 0 {
		return b.cost * (1 - gap)
	}
	return b.worstCost * (1 + gap)
}

func (b *brancher) exhausted(ctx context.Context) bool {
	limit := b.settings.MaxRelaxations
	return ctx.Err() != nil || limit > 0 && b.relaxations >= limit
}

// explore searches the current node, and reports whether it finished.
func (b *brancher) explore(ctx context.Context, parent relaxation) bool {
	r := b.relax(ctx, parent)
	if r.bound >= b.cutoff() {
		return true
	}
	if b.exhausted(ctx) {
		return false
	}
	p, ok := b.choose(r.cuts)
	if !ok {
		return true // one assignment is left, and relax has offered it
	}
	all := b.allowed[p.folder]
	defer func() { b.allowed[p.folder] = all }()
	only, others := make([]bool, len(all)), slices.Clone(all)
	only[p.subcluster], others[p.subcluster] = true, false
	for _, allowed := range [][]bool{only, others} {
		b.allowed[p.folder] = allowed
		if !b.explore(ctx, r) {
			return false
		}
	}
	return true
}

// choose returns the placing to branch on: the largest folder that the
// relaxation splits between subclusters, or else the largest with a choice.
func (b *brancher) choose(cuts []cut) (p placing, ok bool) {
	split, largest := false, math.Inf(-1)
	for i, f := range b.folders {
		first := slices.Index(b.allowed[i], true)
		if !slices.Contains(b.allowed[i][first+1:], true) {
			continue
		}
		differs := slices.ContainsFunc(cuts, func(c cut) bool { return c.at[i] != cuts[0].at[i] })
		use := b.demand(i, f.home)
		if size := use[load] + use[space]; differs && !split || differs == split && size > largest {
			p, ok, split, largest = placing{i, cuts[0].at[i]}, true, differs, size
			if b.allowed[i][f.home] {
				p.subcluster = f.home
			}
		}
	}
	return p, ok
}
