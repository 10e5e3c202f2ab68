// Package trace makes recorded CPU use fit for a simulation: on one timeline,
// scaled to a chosen mean, and cut into a known past and a future.
package trace

import (
	"io/fs"
	"maps"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy"
)

const (
	day = 24 * 60 * 60
	// Past is how much of a trace is history when a simulation begins.
	Past = 7 * 24 * time.Hour
	past = int64(Past / time.Second)
)

// A Scaling is a way to raise or lower all of a trace's values.
type Scaling string

// The scalings.
const (
	Linear Scaling = "linear" // by a factor, saturating at 1
	Root   Scaling = "root"   // by a power, which moves high values least
)

// A Set is tenants on one timeline. A value holds until the next sample, also
// across a gap.
type Set struct {
	Tenants    []tenancy.Series
	Begin, End int64   // of the future, in Unix seconds
	Mean       float64 // over the past and the future
	Skipped    int     // tenants whose series was too short
}

// Prepare lines up series and scales them to the given mean, or not at all if
// that is 0. A series from other dates than most is moved by whole days.
func Prepare(series []tenancy.Series, mean float64, how Scaling) (*Set, error) {
	if how != Linear && how != Root {
		return nil, fault.Newf(fs.ErrInvalid, "unknown scaling %q; choose %s or %s", how, Linear, Root)
	}
	set := new(Set)
	for _, s := range series {
		if n := len(s.Samples); n == 0 || s.Samples[n-1].Time-s.Samples[0].Time < past+day/2 {
			set.Skipped++
			continue
		}
		set.Tenants = append(set.Tenants, tenancy.Series{Tenant: s.Tenant, Samples: slices.Clone(s.Samples)})
	}
	if len(set.Tenants) == 0 {
		return nil, fault.Newf(fs.ErrInvalid, "no tenant has more than 7.5 days of CPU use; a simulation takes the first 7 as history")
	}

	origin := set.median(func(s []tenancy.Sample) int64 { return s[0].Time })
	for _, s := range set.Tenants {
		if offset := origin - s.Samples[0].Time; max(offset, -offset) > day {
			for i := range s.Samples {
				s.Samples[i].Time += offset / day * day
			}
		}
	}
	set.Begin = origin + past
	set.End = max(set.median(func(s []tenancy.Sample) int64 { return s[len(s)-1].Time }), set.Begin+day/2)
	return set, set.scale(mean, how)
}

func (set *Set) median(of func([]tenancy.Sample) int64) int64 {
	values := make([]int64, len(set.Tenants))
	for i, s := range set.Tenants {
		values[i] = of(s.Samples)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

func (set *Set) scale(mean float64, how Scaling) error {
	// Traces have few distinct values, so the search works on their shares.
	shareOf := map[float64]float64{}
	for _, s := range set.Tenants {
		for _, sample := range s.Samples {
			shareOf[sample.CPU] += 1 / float64(len(s.Samples)*len(set.Tenants))
		}
	}
	values := slices.Sorted(maps.Keys(shareOf))
	apply := func(u, factor float64) float64 {
		if how == Root {
			return math.Pow(u, 1/factor)
		}
		return min(u*factor, 1)
	}
	meanAt := func(factor float64) (sum float64) {
		for _, u := range values {
			sum += shareOf[u] * apply(u, factor)
		}
		return sum
	}
	if mean == 0 {
		set.Mean = meanAt(1)
		return nil
	}

	low, high := 1e-6, 1e6
	if least, most := meanAt(low), meanAt(high); !(mean > least && mean < most) {
		return fault.Newf(fs.ErrInvalid, "%s scaling can give these traces a mean from %.2f to %.2f, but not %g", how, least, most, mean)
	}
	for high/low > 1+1e-9 {
		if mid := math.Sqrt(low * high); meanAt(mid) < mean {
			low = mid
		} else {
			high = mid
		}
	}
	for _, s := range set.Tenants {
		for i := range s.Samples {
			s.Samples[i].CPU = apply(s.Samples[i].CPU, low)
		}
	}
	set.Mean = meanAt(low)
	return nil
}

// Index returns the index of the sample whose value holds at the given time.
func Index(samples []tenancy.Sample, at int64) int {
	return max(sort.Search(len(samples), func(i int) bool { return samples[i].Time > at })-1, 0)
}

// History returns what a server would have stored before the given time: for
// each tenant, the mean of each step that has samples.
func (set *Set) History(before int64) []tenancy.Series {
	const step = int64(tenancy.Step / time.Second)
	history := make([]tenancy.Series, len(set.Tenants))
	for i, s := range set.Tenants {
		var means []tenancy.Sample
		var n float64
		for _, sample := range s.Samples[Index(s.Samples, before-int64(tenancy.Retention/time.Second)):] {
			if sample.Time >= before {
				break
			}
			if start := sample.Time - sample.Time%step; len(means) == 0 || means[len(means)-1].Time != start {
				means, n = append(means, tenancy.Sample{Time: start}), 0
			}
			n++
			last := &means[len(means)-1]
			last.CPU += (sample.CPU - last.CPU) / n
		}
		history[i] = tenancy.Series{Tenant: s.Tenant, Samples: means}
	}
	return history
}
