package classify

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// minSwing is the smallest cycle worth scheduling around. A month of
	// samples shows a daily ripple in almost any server.
	minSwing = 0.05

	// minCorrelation asks a cycle to explain a quarter of a typical day's variance.
	minCorrelation = 0.5

	// minEvidence bounds Fisher's z of the correlation, times the root of the
	// number of repeats. The hardest noise to tell from a cycle is a random
	// walk, and since a walk looks alike at every scale, one bound serves all
	// periods: walks pass it less than once in a hundred. It asks for a
	// correlation of 0.92 from two cycles, 0.73 from four and 0.5 from ten.
	minEvidence = 1.6
)

// A candidate is a period that might be the tenant's.
type candidate struct {
	period time.Duration
	round  bool // a whole number of hours or days, as people choose
}

// findPeriod returns the period at which g repeats, or zero. The calendar and
// the spectrum propose periods; one is accepted only if folding at it predicts
// cycles that were held out.
func findPeriod(g grid, s *spectrum) time.Duration {
	accepted := slices.DeleteFunc(candidates(s.peaks(g)), func(c candidate) bool { return !repeats(g, c.period) })
	if len(accepted) == 0 {
		return 0
	}
	return simplest(g, accepted)
}

// candidates lists the periods to try, simplest first. The hour, day and week
// are always among them: two cycles are too few to show as a spectral peak.
func candidates(peaks []peak) []candidate {
	list := []candidate{{time.Hour, true}, {day, true}, {week, true}}
	for _, p := range peaks {
		for _, unit := range []time.Duration{day, time.Hour} {
			if round := p.period.Round(unit); (round - p.period).Abs() <= p.tolerance {
				list = append(list, candidate{round, true})
				break
			}
		}
		list = append(list, candidate{p.period.Round(time.Second), false})
	}
	// A round period goes before its slightly shorter estimates.
	rank := func(c candidate) time.Duration {
		if c.round {
			return c.period - c.period/10
		}
		return c.period
	}
	slices.SortStableFunc(list, func(a, b candidate) int { return cmp.Compare(rank(a), rank(b)) })
	return slices.Compact(list)
}

// repeats reports whether g has a cycle of this period that is both large
// enough to matter and unlikely to be chance.
func repeats(g grid, period time.Duration) bool {
	w := window(period)
	f := newFold(g.detrended(w), inSlots(period))
	// Two cycles, less what gaps may take from them.
	if f.cycles < 1.5 || f.swing < minSwing {
		return false
	}
	r := f.correlation(w)
	return r >= minCorrelation && math.Atanh(r)*math.Sqrt(f.cycles-1) >= minEvidence
}

// simplest returns the first period that predicts g about as well as the best
// does. Every multiple of a true period fits too, and a week should be
// reported only when its days differ.
func simplest(g grid, accepted []candidate) time.Duration {
	if len(accepted) == 1 {
		return accepted[0].period
	}
	g = g.detrended(window(accepted[len(accepted)-1].period))
	missed := make([]float64, len(accepted))
	for i, c := range accepted {
		missed[i] = newFold(g, inSlots(c.period)).unexplained()
	}
	// Within a tenth of the best, plus a hundredth of the whole variance.
	limit := 1.1*slices.Min(missed) + 0.01
	return accepted[slices.IndexFunc(missed, func(m float64) bool { return m <= limit })].period
}

// window returns the slots in the fewest whole periods that cover a day. What
// is slower than that is trend; a cycle has to stand out from all the rest.
func window(period time.Duration) int {
	return int(math.Round(inSlots((day + period - 1) / period * period)))
}
