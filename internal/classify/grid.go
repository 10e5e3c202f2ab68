package classify

import (
	"math"
	"slices"
	"sort"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

const (
	// slot is the resolution of the analysis. It is a multiple of tenancy.Step
	// and slots are aligned to the epoch, so a sample stays in its slot when
	// the server rounds its time down.
	slot        = 10 * time.Minute
	slotSeconds = int64(slot / time.Second)

	// maxBridge is the longest run of empty slots that is taken for the space
	// between two samples rather than for a gap in the record.
	maxBridge = int(2 * time.Hour / slot)

	day  = 24 * time.Hour
	week = 7 * day
)

// recent returns the samples that count: the latest tenancy.Retention of them.
// A lone sample dated so far ahead that it would displace all the others is
// taken for a clock error.
func recent(samples []tenancy.Sample) []tenancy.Sample {
	// Unsigned, the distance between any two times is exact.
	expired := func(i, last int) bool {
		return uint64(samples[last].Time-samples[i].Time) >= uint64(tenancy.Retention/time.Second)
	}
	last := len(samples) - 1
	for last > 1 && expired(last-1, last) {
		last--
	}
	first := sort.Search(last+1, func(i int) bool { return !expired(i, last) })
	return samples[first : last+1]
}

// A grid holds a tenant's mean use in consecutive slots, with NaN for those in
// a gap. Its first and last slots are never in one.
type grid []float64

// newGrid takes at least one sample, from recent.
func newGrid(samples []tenancy.Sample) grid {
	start := samples[0].Time
	lead := (start%slotSeconds + slotSeconds) % slotSeconds
	index := func(s tenancy.Sample) int64 { return (s.Time - start + lead) / slotSeconds }

	g := make(grid, index(samples[len(samples)-1])+1)
	counts := make([]float64, len(g))
	for _, s := range samples {
		g[index(s)] += s.CPU
		counts[index(s)]++
	}
	for i, n := range counts {
		g[i] /= n // NaN where there was no sample
	}
	g.bridge(maxBridge)
	return g
}

// bridge draws a straight line across each gap of at most limit slots.
func (g grid) bridge(limit int) {
	last := 0
	for i, v := range g {
		if math.IsNaN(v) {
			continue
		}
		if i-last-1 <= limit {
			for j := last + 1; j < i; j++ {
				g[j] = g[last] + (v-g[last])*float64(j-last)/float64(i-last)
			}
		}
		last = i
	}
}

// smoothed blends each slot with its neighbours, so that a job which starts a
// few minutes early or late still lines up with itself.
func (g grid) smoothed() grid {
	out := make(grid, len(g))
	for i, v := range g {
		before, after := v, v
		if i > 0 && !math.IsNaN(g[i-1]) {
			before = g[i-1]
		}
		if i+1 < len(g) && !math.IsNaN(g[i+1]) {
			after = g[i+1]
		}
		out[i] = (before + 2*v + after) / 4
	}
	return out
}

// detrended returns g less its moving average over window slots. That removes
// trends and level shifts, and keeps any cycle whose period divides the window.
func (g grid) detrended(window int) grid {
	sums, counts := make([]float64, len(g)+1), make([]float64, len(g)+1)
	for i, v := range g {
		sums[i+1], counts[i+1] = sums[i], counts[i]
		if !math.IsNaN(v) {
			sums[i+1] += v
			counts[i+1]++
		}
	}
	window = min(window, len(g))
	out := make(grid, len(g))
	for i, v := range g {
		lo := min(max(i-window/2, 0), len(g)-window)
		out[i] = v - (sums[lo+window]-sums[lo])/(counts[lo+window]-counts[lo])
	}
	return out
}

// sorted returns the values outside gaps, in rising order.
func (g grid) sorted() []float64 {
	values := slices.DeleteFunc(slices.Clone(g), math.IsNaN)
	slices.Sort(values)
	return values
}

// inSlots returns d as a number of slots.
func inSlots(d time.Duration) float64 { return float64(d) / float64(slot) }
