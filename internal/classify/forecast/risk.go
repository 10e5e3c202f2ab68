package forecast

import (
	"math"
	"os"
	"strconv"
	"time"
)

// A Horizon is how far ahead a forecast looks, from 0 up to Horizons: about 1, 4,
// 16, 64 or 256 minutes.
type Horizon int

// Horizons is how many there are.
const Horizons = 5

// spans are the horizons in slots. The first is twice too long, so its risks are halved.
var spans = [Horizons]int{1, 2, 8, 32, 128}

// HorizonOf returns the horizon that is nearest to d.
func HorizonOf(d time.Duration) Horizon {
	var h Horizon
	for bound := 2 * time.Minute; d > bound && h < Horizons-1; bound *= 4 {
		h++
	}
	return h
}

// Duration returns h's length.
func (h Horizon) Duration() time.Duration { return time.Minute << (2 * h) }

func env(name string, d float64) float64 {
	if v, err := strconv.ParseFloat(os.Getenv(name), 64); err == nil {
		return v
	}
	return d
}

var (
	wRecent = env("WR", 1)
	wDaily  = env("WD", 1)
	wWeekly = env("WW", 0.5)
	wAll    = env("WA", 1)
	wRise   = env("RISE", 0.5)
	wUncond = env("UNC", 0)
	around  = int64(env("AROUND", 15))
)

// An outlook is the share of some past moments after which use went too high.
type outlook struct {
	expires int64 // a slot
	// crossed is by the level that use went above, having been at or below it.
	crossed [Horizons][top + 1]float32
	// rose is by the amount that use rose by more than.
	rose [Horizons][top + 1]float32
}

// Risk returns the chance that use will go above limit within h.
func (t *Track) Risk(limit float64, h Horizon) float64 {
	if t.slot >= t.near.expires {
		t.lookNear()
	}
	if t.slot >= t.far.expires {
		t.lookFar()
	}
	level := int(percent(limit))
	gap := level
	if now := t.at(t.slot); now != unknown {
		gap -= int(now)
	}
	crossed, rose := t.near.crossed[h][level]+t.far.crossed[h][level], float32(1)
	if gap >= 0 {
		rose = t.near.rose[h][gap] + t.far.rose[h][gap]
	}
	risk := (1-wRise)*float64(crossed) + wRise*float64(rose)
	// What has never happened is less likely the further off it is.
	risk += 1e-3 / float64(1+max(gap, 0))
	if h == 0 {
		risk /= 2
	}
	return math.Min(risk, 1)
}

func (t *Track) lookNear() {
	t.near = outlook{expires: t.slot + 1}
	total := wRecent + wDaily + wWeekly + wAll
	var recent, daily, weekly tally
	recent.add(t, t.slot-3*hour, t.slot)
	for d := int64(1); d <= 7; d++ {
		daily.add(t, t.slot-d*day-around, t.slot-d*day+around)
	}
	for w := int64(1); w <= 2; w++ {
		weekly.add(t, t.slot-w*week-around, t.slot-w*week+around)
	}
	recent.addTo(&t.near, wRecent/total)
	daily.addTo(&t.near, wDaily/total)
	weekly.addTo(&t.near, wWeekly/total)
}

func (t *Track) lookFar() {
	t.far = outlook{expires: t.slot + 3*hour}
	var all tally
	for d := range int64(7) {
		all.add(t, t.slot-(d+1)*day, t.slot-d*day)
	}
	all.addTo(&t.far, wAll/(wRecent+wDaily+wWeekly+wAll))
}

// A tally counts past moments by the use then and the highest use that followed.
type tally struct {
	moments int32
	began   [top + 1]int32
	reached [Horizons][top + 1]int32
	rose    [Horizons][top + 1]int32
}

// add counts the slots from first up to last, which are at most a day apart.
func (y *tally) add(t *Track, first, last int64) {
	n := int(last - first)
	var starts [day]uint8
	var highs [day + 129]uint8
	for i := range n + 128 {
		p := t.at(first + int64(i))
		if i < n {
			if starts[i] = p; p != unknown {
				y.moments++
				y.began[p]++
			}
		}
		if p != unknown {
			highs[i] = p
		}
	}
	// highs[i] is the highest use in the slots i to i+span.
	span, end := 0, n+128
	for h, want := range spans {
		for span < want {
			step := max(span, 1)
			end -= step
			for i := range end {
				highs[i] = max(highs[i], highs[i+step])
			}
			span += step
		}
		for i, start := range starts[:n] {
			if start != unknown {
				y.reached[h][highs[i]]++
				y.rose[h][highs[i]-start]++
			}
		}
	}
}

// doubt is how many calm moments are imagined beside the real ones, so that a
// few minutes of history say little.
const doubt = 10

func (y *tally) addTo(o *outlook, weight float64) {
	if y.moments == 0 {
		return
	}
	w, all := float32(weight), 1/float32(y.moments+doubt)
	var below [top + 1]int32
	var inv [top + 1]float32
	var n int32
	for level := range below {
		n += y.began[level]
		below[level], inv[level] = n, 1/float32(n+doubt)
	}
	for h := range Horizons {
		var stayed, calm int32
		for level := range top + 1 {
			stayed += y.reached[h][level]
			calm += y.rose[h][level]
			ever := float32(y.moments-stayed) * all
			o.crossed[h][level] += w * ((1-float32(wUncond))*(float32(below[level]-stayed)+doubt*ever)*inv[level] + float32(wUncond)*ever)
			o.rose[h][level] += w * float32(y.moments-calm) * all
		}
	}
}
