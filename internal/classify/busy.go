package classify

import (
	"math/bits"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

const (
	// busyUse is the CPU use down to which a node with the default reserve
	// stays busy. A tenant that has come so near the line may well cross it.
	busyUse = 0.6

	daySeconds = int64(24 * time.Hour / time.Second)
	// Slots are numbered by the clock, round a ring as long as the history, so
	// that tenants agree on them whenever their histories begin.
	ringSlots = int64(tenancy.Retention/time.Second) / slotSeconds
)

// A ring has a bit for each slot.
type ring [(ringSlots + 63) / 64]uint64

// A Busy says when a tenant kept its nodes busy, which its peak cannot: two with
// one peak may reach it for minutes or for days, together or in turns. The zero
// Busy is a tenant of which nothing is known.
type Busy struct {
	slots *ring   // nil if it never was
	calm  float64 // the share of time known not to be busy
}

// BusyOf sums up a tenant's stored history, which is oldest first.
func BusyOf(samples []tenancy.Sample) Busy {
	if len(samples) == 0 {
		return Busy{}
	}
	var b Busy
	calm := 0
	for _, s := range samples {
		if s.CPU <= busyUse {
			calm++
			continue
		}
		if b.slots == nil {
			b.slots = new(ring)
		}
		slot := uint64(s.Time/slotSeconds) % uint64(ringSlots)
		b.slots[slot/64] |= 1 << (slot % 64)
	}
	// A tenant is not taken for calm in the part of a day that has not been seen.
	seen := min(samples[len(samples)-1].Time-samples[0].Time, daySeconds)
	b.calm = float64(calm) / float64(len(samples)) * float64(seen) / float64(daySeconds)
	return b
}

// Calm returns the share of time in which the tenant is known not to be busy.
func (b Busy) Calm() float64 { return b.calm }

// BusyTogether counts the slots in which all of the tenants were busy.
func BusyTogether(tenants []Busy) (count int) {
	if slices.ContainsFunc(tenants, func(b Busy) bool { return b.slots == nil }) {
		return 0
	}
	for i, word := range tenants[0].slots {
		for _, b := range tenants[1:] {
			word &= b.slots[i]
		}
		count += bits.OnesCount64(word)
	}
	return count
}
