package forecast

import "time"

// Usual returns the use to expect at a time that is hours or days away, when the
// present says little: the mean at that time of day over the three weeks before it.
// The same weekday counts as much as the six others together.
func (t *Track) Usual(at time.Time) (use float64, known bool) {
	var sum, weights int
	for back := day; back <= 3*week; back += day {
		peak, weight := t.at(at.Unix()/slotSeconds-back), 1
		if back%week == 0 {
			weight = 6
		}
		if peak != unknown {
			sum, weights = sum+weight*int(peak), weights+weight
		}
	}
	return float64(sum) / float64(top*max(weights, 1)), weights > 0
}
