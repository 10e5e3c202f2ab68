package forecast

import "time"

// A Horizon is how far ahead a forecast looks, from 0 up to Horizons: 1, 4, 16 or
// 64 minutes. Nodes rank much the same for anything longer.
type Horizon int

// Horizons is how many there are.
const Horizons = 4

const longestSpan = 32

// spans are the horizons in slots. The first is twice too long, so its risks are halved.
var spans = [Horizons]int{1, 2, 8, longestSpan}

// HorizonOf returns the horizon that is nearest to d.
func HorizonOf(d time.Duration) Horizon {
	var h Horizon
	for h < Horizons-1 && d > 2*h.Duration() {
		h++
	}
	return h
}

// Duration returns h's length.
func (h Horizon) Duration() time.Duration { return time.Minute << (2 * h) }

// A view is a set of past moments that resemble the present: runs of slots,
// from before to after the same time in each of some periods gone by.
type view struct {
	period, periods int64
	before, after   int64
}

// Every view has the same say. They are cheap but for the last, which also
// changes slowly, and so is looked at only every few hours.
var (
	nearViews = [...]view{
		{period: 3 * hour, periods: 1, after: 3 * hour},
		{period: hour, periods: 24, before: 1, after: 2},
		{period: day, periods: 7, before: hour / 2, after: hour / 2},
		{period: week, periods: 2, before: hour / 2, after: hour / 2},
	}
	farView = view{period: day, periods: 7, after: day}
)

const (
	views    = len(nearViews) + 1
	farEvery = 3 * hour
	// doubt is how many calm moments are imagined beside a view's real ones, so
	// that a few minutes of history say little.
	doubt = 10
	// unseen is the chance of a rise by more than nothing that has never been
	// seen. It falls with the rise, so that of two calm nodes the freer is safer.
	unseen = 1e-3
)

// An outlook holds, for each horizon and amount, the share of past moments after
// which use rose by more than that.
type outlook struct {
	expires int64 // a slot
	rose    [Horizons][top + 1]float32
}

// Risk returns the chance that use, now below limit, will pass it within h: how
// often it has risen by as much as that would take, in the last three hours, at this
// minute of the hour, at this time of day, at this time of the week, and at all
// in the last week.
func (t *Track) Risk(limit float64, h Horizon) float64 {
	// A rise is counted from the last few minutes' peak, not from the latest
	// sample, which may be a trough of noise.
	gap := max(int(percent(limit))-int(t.peak(1)), 0)
	if t.slot >= t.near.expires {
		t.near = outlook{expires: t.slot + 1}
		for _, v := range nearViews {
			t.look(v, &t.near)
		}
	}
	if t.slot >= t.far.expires {
		t.far = outlook{expires: t.slot + farEvery}
		t.look(farView, &t.far)
	}
	risk := float64(t.near.rose[h][gap]+t.far.rose[h][gap]) + unseen/float64(1+gap)
	if h == 0 {
		return risk / 2
	}
	return risk
}

// Imminent reports whether use is above limit, or more likely than not to pass it
// within one slot, which is as near as a track can see.
func (t *Track) Imminent(limit float64) bool {
	inSlot := 2 * t.Risk(limit, 0) // halved, it could never be more than even
	return t.use != unknown && t.use > percent(limit) || inSlot > 0.5
}

// look adds v's say to o.
func (t *Track) look(v view, o *outlook) {
	var y tally
	for ago := v.period; ago <= v.period*v.periods; ago += v.period {
		y.add(t, t.slot-ago-v.before, int(v.before+v.after))
	}
	share := 1 / float32(views*(y.moments+doubt))
	for h := range Horizons {
		for gap, more := 0, y.moments; more > 0; gap++ {
			more -= int(y.rose[h][gap])
			o.rose[h][gap] += share * float32(more)
		}
	}
}

// A tally counts past moments by how far use rose after them.
type tally struct {
	moments int
	rose    [Horizons][top + 1]int32
	highs   [day + longestSpan]uint8 // scratch
}

// add counts n slots, at most a day's, from first on.
func (y *tally) add(t *Track, first int64, n int) {
	highs := y.highs[:n+longestSpan]
	for i := range highs {
		if highs[i] = t.at(first + int64(i)); highs[i] == unknown {
			highs[i] = 0
		} else if i < n {
			y.moments++
		}
	}
	span := 0 // highs[i] is the highest use in the slots i to i+span
	for h, want := range spans {
		for ; span < want; span += max(span, 1) {
			later := highs[max(span, 1):]
			for i, high := range later {
				highs[i] = max(highs[i], high)
			}
			highs = highs[:len(later)]
		}
		for i, high := range highs[:n] {
			if start := t.at(first + int64(i)); start != unknown {
				y.rose[h][high-start]++
			}
		}
	}
}
