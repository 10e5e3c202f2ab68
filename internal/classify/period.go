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

// findPeriod returns the period at which g repeats, or zero. The calendar and
// the spectrum propose periods; one is accepted only if folding at it predicts
// cycles that were held out.
func findPeriod(g grid, s *spectrum) time.Duration {
	var accepted []time.Duration
	for _, period := range candidates(s.peaks(g)) {
		// A job that drifts by a minute a day is still a daily job.
		if slices.ContainsFunc(accepted, func(a time.Duration) bool { return isRound(a) && (period-a).Abs() < a/100 }) {
			continue
		}
		// What repeats daily repeats weekly; chance need not be ruled out twice.
		evidence := minEvidence
		if period == week && slices.Contains(accepted, day) {
			evidence = 0
		}
		if repeats(g, period, evidence) {
			accepted = append(accepted, period)
		}
	}
	if len(accepted) == 0 {
		return 0
	}
	return simplest(g, accepted)
}

// candidates lists the periods to try, simplest first. The hour, day and week
// are always among them: two cycles are too few to show as a spectral peak.
func candidates(peaks []peak) []time.Duration {
	list := []time.Duration{time.Hour, day, week}
	for _, p := range peaks {
		for _, unit := range []time.Duration{day, time.Hour} {
			if round := p.period.Round(unit); (round - p.period).Abs() <= p.tolerance {
				list = append(list, round)
				break
			}
		}
		list = append(list, p.period.Round(time.Second))
	}
	// A round period goes before its slightly shorter estimates.
	rank := func(d time.Duration) time.Duration {
		if isRound(d) {
			return d - d/10
		}
		return d
	}
	slices.SortStableFunc(list, func(a, b time.Duration) int { return cmp.Compare(rank(a), rank(b)) })
	return slices.Compact(list)
}

// isRound reports whether a period is one that people would choose.
func isRound(period time.Duration) bool { return period%time.Hour == 0 }

// repeats reports whether g has a cycle of this period that is both large
// enough to matter and unlikely to be chance.
func repeats(g grid, period time.Duration, evidence float64) bool {
	w := window(period)
	f := newFold(g.detrended(w), inSlots(period))
	// Two cycles, less what gaps may take from them.
	if f.cycles < 1.5 || f.swing < minSwing {
		return false
	}
	r := f.correlation(w)
	return r >= minCorrelation && math.Atanh(r)*math.Sqrt(f.cycles-1) >= evidence
}

// simplest returns the first period that predicts g about as well as the best
// does. Every multiple of a true period fits too, and a week should be
// reported only when its days differ.
func simplest(g grid, accepted []time.Duration) time.Duration {
	if len(accepted) == 1 {
		return accepted[0]
	}
	g = g.detrended(window(accepted[len(accepted)-1]))
	missed := make([]float64, len(accepted))
	for i, period := range accepted {
		missed[i] = newFold(g, inSlots(period)).unexplained()
	}
	// Within a tenth of the best, plus a hundredth of the whole variance.
	limit := 1.1*slices.Min(missed) + 0.01
	return accepted[slices.IndexFunc(missed, func(m float64) bool { return m <= limit })]
}

// window returns the slots in the fewest whole periods that cover a day. What
// is slower than that is trend; a cycle has to stand out from all the rest.
func window(period time.Duration) int {
	return int(math.Round(inSlots((day + period - 1) / period * period)))
}
