package plot

import "math"

const (
	maxTicks = 7
	// zeroBand is the share of a log axis that lies between zero and its lowest power.
	zeroBand = 0.12
)

// An axis maps values to heights from 0 to 1.
type axis struct {
	ticks     []float64
	log       bool
	low, high float64 // exponents if log
	floor     float64 // the height of low; positive if the axis is broken
}

func newAxis(c Chart) axis {
	least, most, zero := math.Inf(1), 0.0, false
	for _, s := range c.Series {
		for _, y := range s.Y {
			if y == 0 {
				zero = true
			} else {
				least, most = min(least, y), max(most, y)
			}
		}
	}
	switch {
	case most == 0:
		return axis{ticks: []float64{0, 1}, high: 1}
	case c.Log:
		return logAxis(least, most, zero)
	default:
		return linearAxis(most)
	}
}

func linearAxis(most float64) axis {
	power := math.Pow(10, math.Floor(math.Log10(most/(maxTicks-1))))
	step := power
	for _, factor := range []float64{2, 5, 10} {
		if most > step*(maxTicks-1) {
			step = factor * power
		}
	}
	var a axis
	for i := range int(math.Ceil(most/step)) + 1 {
		a.high = float64(i) * step
		a.ticks = append(a.ticks, a.high)
	}
	return a
}

func logAxis(least, most float64, zero bool) axis {
	// The axis starts well below the least value, so that its bar has a height.
	a := axis{log: true, low: math.Floor(math.Log10(least / 1.2)), high: math.Ceil(math.Log10(most))}
	if zero {
		a.floor, a.ticks = zeroBand, []float64{0}
	}
	for e := a.low; e <= a.high; e += math.Ceil((a.high - a.low) / (maxTicks + 1)) {
		a.ticks = append(a.ticks, math.Pow(10, e))
	}
	return a
}

func (a axis) height(y float64) float64 {
	if y == 0 {
		return 0
	}
	if a.log {
		y = math.Log10(y)
	}
	return a.floor + (1-a.floor)*(y-a.low)/(a.high-a.low)
}
