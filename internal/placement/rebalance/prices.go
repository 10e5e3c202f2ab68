package rebalance

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/mat"
)

// A multiplier is the price of one constraint of the model, which holds a
// subcluster's use of a resource to an allowance.
type multiplier struct {
	subcluster int
	resource   resource
	allowance  float64
	budget     int // the budget that it draws on, or none
}

// multipliers lists the constraints that are worth a price, given the cuts.
// Those that define a term of the objective share its weight as their budget.
func (b *brancher) multipliers(cuts []cut) (list []multiplier, budgets []float64) {
	budgets = []float64{load: b.peakWeight(load), space: b.peakWeight(space)}
	for s, ceiling := range b.goal.ceiling {
		for r := range resources {
			passes := func(limit float64) bool {
				return slices.ContainsFunc(cuts, func(c cut) bool { return c.use[s][r] > limit+rounding })
			}
			if passes(ceiling[r]) {
				list = append(list, multiplier{s, r, ceiling[r] + rounding, none})
			}
			if r == intake {
				continue
			}
			if b.peakWeight(r) > 0 && passes(0) {
				list = append(list, multiplier{s, r, 0, int(r)})
			}
			if ceiling[r] > 1 && passes(1) {
				list = append(list, multiplier{s, r, 1 + rounding, len(budgets)})
				budgets = append(budgets, b.goal.price)
			}
		}
	}
	return list, budgets
}

// bestPrices returns the prices at which the cheapest of the cuts costs most,
// and that cost: the highest bound that can be hoped for. It looks no further
// than a little past the cutoff, which keeps the program bounded.
func (b *brancher) bestPrices(ctx context.Context, cuts []cut) (p prices, hope float64, ok bool) {
	list, budgets := b.multipliers(cuts)
	// The variables are the multipliers and then the hope. The rows are the
	// budgets, the cuts, and the limit on the hope.
	last := len(list)
	rows := mat.NewDense(len(budgets)+len(cuts)+1, last+1, nil)
	limits := slices.Clone(budgets)
	for _, c := range cuts {
		for j, m := range list {
			rows.Set(len(limits), j, m.allowance-c.use[m.subcluster][m.resource])
		}
		rows.Set(len(limits), last, 1)
		limits = append(limits, c.effort)
	}
	rows.Set(len(limits), last, 1)
	limits = append(limits, b.cutoff()*1.05)
	for j, m := range list {
		if m.budget != none {
			rows.Set(m.budget, j, 1)
		}
	}
	x, ok := maximizeLast(ctx, rows, limits)
	if !ok {
		return prices{}, 0, false
	}

	// Only prices within their budgets give a true bound, so trust no rounding.
	p.perUse = make([]usage, len(b.subclusters))
	for j, m := range list {
		price := max(0, x[j])
		if m.budget != none {
			price = min(price, budgets[m.budget])
			budgets[m.budget] -= price
		}
		p.perUse[m.subcluster][m.resource] += price
		p.refund += price * m.allowance
	}
	return p, x[last], true
}
