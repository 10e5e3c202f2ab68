package rebalance

import (
	"context"
	"math"
	"slices"
	"time"
)

// A search holds the best assignment so far. There always is one, since moving
// nothing meets the lenient goal.
type search struct {
	*model
	best        []int
	cost        float64
	met         bool // best meets the strict goal
	relaxations int  // solved so far
}

// solve returns where each folder goes, and whether that is proven best.
func (m *model) solve(ctx context.Context) (at []int, optimal bool) {
	s := m.newSearch()
	if s.met {
		return s.best, true
	}
	s.offer(m.greedy(ctx, thriftiest))
	s.offer(m.greedy(ctx, busiest))
	within(ctx, 0.6, s.anneal)
	optimal = s.prove(ctx)
	s.tidy()
	return s.best, optimal
}

func (m *model) newSearch() *search {
	s := &search{model: m, cost: math.Inf(1)}
	s.offer(m.home().at)
	return s
}

// prove runs branch and bound, and reports whether it came to an end.
func (s *search) prove(ctx context.Context) (done bool) {
	if s.met {
		return s.branchAndBound(ctx, s.strict)
	}
	within(ctx, 0.5, func(ctx context.Context) { done = s.branchAndBound(ctx, s.strict) })
	switch {
	case !s.met:
		return s.branchAndBound(ctx, s.lenient) && done
	case !done:
		return s.branchAndBound(ctx, s.strict)
	}
	return true
}

// within gives f a share of the time that ctx has left.
func within(ctx context.Context, share float64, f func(context.Context)) {
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Duration(share*float64(time.Until(deadline))))
		defer cancel()
	}
	f(ctx)
}

// offer keeps an assignment if it is allowed and no worse than the best. It
// adds everything up afresh, so no rounding in a search can reach a plan.
func (s *search) offer(at []int) {
	l := s.layout(at)
	cost, breach := l.judge(s.lenient)
	met := len(l.shortages()) == 0
	if breach == 0 && (met && !s.met || met == s.met && cost <= s.cost) {
		s.best, s.cost, s.met = slices.Clone(at), cost, met
	}
}

// tidy takes back moves that gain nothing, which the objective lets pass when
// they cost nothing either.
func (s *search) tidy() {
	l, g := s.layout(s.best), s.lenient
	if s.met {
		g = s.strict
	}
	for i, f := range s.folders {
		if at := l.at[i]; at != f.home && (f.parent == none || l.at[f.parent] != at) {
			list := l.subtree(nil, i)
			l.putAll(list, f.home)
			if cost, breach := l.judge(g); breach > 0 || cost > s.cost*(1+rounding) {
				l.putAll(list, at)
			}
		}
	}
	s.best = l.at
}
