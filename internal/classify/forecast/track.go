// Package forecast estimates, from one node's past, the chance that its tenant
// will want a core back within some time. It is pure: the caller brings the clock.
package forecast

import (
	"math"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

const (
	slotSeconds = int64(tenancy.Step / time.Second)
	hour        = int64(time.Hour / tenancy.Step)
	day         = 24 * hour
	week        = 7 * day
	// kept is enough slots to look two weeks back, and cheap to divide by.
	kept = 1 << 14
	// held is for how many slots a value stands when no other follows it.
	held = 5

	// Use is kept in whole percent.
	top     = 100
	unknown = math.MaxUint8
)

// A Track is the highest CPU use of one node's tenant in each slot of the last
// three weeks. It takes 20 KiB, and is not safe for concurrent use.
type Track struct {
	peaks [kept]uint8 // a ring
	slot  int64       // the latest
	use   uint8       // the latest

	near, far outlook
}

// NewTrack returns a track of the given samples, of which there may be none.
func NewTrack(samples []tenancy.Sample) *Track {
	t := &Track{use: unknown}
	for i := range t.peaks {
		t.peaks[i] = unknown
	}
	for _, s := range samples {
		t.Observe(time.Unix(s.Time, 0), s.CPU)
	}
	return t
}

// Observe records the tenant's use, from 0 to 1. It ignores what is out of order.
func (t *Track) Observe(at time.Time, cpu float64) {
	slot := at.Unix() / slotSeconds
	if slot < t.slot || math.IsNaN(cpu) {
		return
	}
	use := percent(cpu)
	if slot > t.slot {
		between := t.use
		if slot-t.slot > held {
			between = unknown
		}
		for s := max(t.slot+1, slot-kept); s < slot; s++ {
			t.peaks[s%kept] = between
		}
		t.peaks[slot%kept] = use
	}
	t.slot, t.use = slot, use
	if peak := &t.peaks[slot%kept]; *peak == unknown || use > *peak {
		*peak = use
	}
}

// Fill takes from other, such as the history of the node's whole tenant, the
// slots that t knows nothing about.
func (t *Track) Fill(other *Track) {
	for s := max(t.slot-kept+1, 0); s < t.slot; s++ {
		if t.peaks[s%kept] == unknown {
			t.peaks[s%kept] = other.at(s)
		}
	}
	t.near.expires, t.far.expires = 0, 0
}

func percent(share float64) uint8 { return uint8(top*min(max(share, 0), 1) + 0.5) }

func (t *Track) at(slot int64) uint8 {
	if slot > t.slot || slot <= t.slot-kept || slot < 0 {
		return unknown
	}
	return t.peaks[slot%kept]
}

// Peak returns the highest use within span of the latest observation.
func (t *Track) Peak(span time.Duration) float64 {
	return float64(t.peak(int64(span/tenancy.Step))) / top
}

// peak returns the highest use in the latest slot and the n before it.
func (t *Track) peak(n int64) (peak uint8) {
	for s := t.slot - n; s <= t.slot; s++ {
		if p := t.at(s); p != unknown {
			peak = max(peak, p)
		}
	}
	return peak
}
