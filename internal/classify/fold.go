package classify

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"
)

// outlierShare is the share of cycles, at either extreme, that may be unusual
// without moving the typical cycle.
const outlierShare = 0.15

// tiny keeps a flat stretch from dividing zero by zero.
const tiny = 1e-9

// A fold lays a grid's cycles over each other and predicts each from the
// others. No cycle predicts itself, so a long period gains nothing by having
// more phases to fit.
type fold struct {
	actual    grid
	predicted grid    // NaN where no other cycle saw that phase
	cycles    float64 // how many cycles' worth of slots have a prediction
	swing     float64 // from the typical cycle's low to its high
}

// newFold folds a detrended grid at a period given in slots.
func newFold(g grid, period float64) fold {
	f := fold{actual: g, predicted: make(grid, len(g))}
	for i := range f.predicted {
		f.predicted[i] = math.NaN()
	}
	low, high := math.Inf(1), math.Inf(-1)
	var members []int
	var values []float64
	for phase := range int(math.Ceil(period)) {
		members, values = members[:0], values[:0]
		for cycle := 0.0; ; cycle++ {
			i := phase + int(cycle*period+0.5)
			if i >= len(g) {
				break
			}
			if !math.IsNaN(g[i]) {
				members, values = append(members, i), append(values, g[i])
			}
		}
		n := float64(len(values))
		if n < 2 {
			continue
		}
		slices.Sort(values)
		trim := int(outlierShare * n)
		clip := func(v float64) float64 { return min(max(v, values[trim]), values[len(values)-1-trim]) }
		var sum float64
		for _, v := range values {
			sum += clip(v)
		}
		for _, i := range members {
			f.predicted[i] = (sum - clip(g[i])) / (n - 1)
		}
		f.cycles += n / math.Ceil(period)
		low, high = min(low, sum/n), max(high, sum/n)
	}
	f.swing = max(high-low, 0)
	return f
}

// correlation returns the median, over stretches of window slots, of the
// correlation between prediction and fact. A few wild or idle days therefore
// neither hide a cycle nor make one up.
func (f fold) correlation(window int) float64 {
	type stretch struct{ r, slots float64 }
	var stretches []stretch
	for lo := 0; lo < len(f.actual); lo += window {
		var ap, aa, pp, n float64
		for i := lo; i < min(lo+window, len(f.actual)); i++ {
			if a, p := f.actual[i], f.predicted[i]; !math.IsNaN(p) {
				ap, aa, pp, n = ap+a*p, aa+a*a, pp+p*p, n+1
			}
		}
		stretches = append(stretches, stretch{ap / (math.Sqrt(aa*pp) + tiny), n})
	}
	slices.SortFunc(stretches, func(a, b stretch) int { return cmp.Compare(a.r, b.r) })
	rs, weights := make([]float64, len(stretches)), make([]float64, len(stretches))
	for i, s := range stretches {
		rs[i], weights[i] = s.r, s.slots
	}
	return stat.Quantile(0.5, stat.Empirical, rs, weights)
}

// unexplained returns the share of the variance that the predictions miss.
func (f fold) unexplained() float64 {
	var missed, total float64
	for i, p := range f.predicted {
		if a := f.actual[i]; !math.IsNaN(p) {
			missed, total = missed+(a-p)*(a-p), total+a*a
		}
	}
	return missed / (total + tiny)
}
