package classify

import (
	"cmp"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/fallow/fallow/internal/tenancy"
)

const (
	// minHistory is a day, less the hour that a day of hourly samples leaves open.
	minHistory = 23 * time.Hour

	// peakQuantile lets a tenant exceed its peak for a quarter of an hour a
	// day, so that one restart or bad reading does not mark it for a month.
	peakQuantile = 0.99

	// constantBand is the widest range of use that still counts as constant.
	// It is under half the default reserve, which absorbs such wobble.
	constantBand = 0.15
)

// Classify gives each tenant a pattern, and groups the tenants of each pattern
// into classes by their mean and peak. Only a tenant's latest
// [tenancy.Retention] of samples count. The order of series does not matter.
func Classify(series []tenancy.Series) Result {
	spectrum := newSpectrum()
	profiles := make([]Profile, len(series))
	for i, s := range series {
		profiles[i] = describe(s, spectrum)
	}
	slices.SortStableFunc(profiles, func(a, b Profile) int { return cmp.Compare(a.Tenant, b.Tenant) })
	return Result{Profiles: profiles, Classes: assignClasses(profiles)}
}

// describe returns the profile of s, all but its class.
func describe(s tenancy.Series, spectrum *spectrum) Profile {
	samples := recent(s.Samples)
	p := Profile{Tenant: s.Tenant, Pattern: Unpredictable, Samples: len(samples), Busy: BusyOf(samples)}
	if len(samples) == 0 {
		p.Mean, p.Peak, p.Provisional = 0.5, 1, true
		return p
	}

	g := newGrid(samples)
	slots := g.sorted()
	p.Mean = stat.Mean(slots, nil)
	// The samples show short spikes that the slots average away; the slots
	// give a sparsely sampled stretch its due weight beside a dense one.
	p.Peak = max(samplePeak(samples), quantile(slots, peakQuantile), p.Mean)

	if seen := time.Duration(len(slots)) * slot; seen < minHistory {
		p.Provisional = true
		p.Peak += (1 - p.Peak) * (1 - float64(seen)/float64(minHistory))
		return p
	}

	g = g.smoothed()
	slots = g.sorted()
	if slots[len(slots)-1]-slots[0] >= minSwing {
		p.Period = findPeriod(g, spectrum)
	}
	switch {
	case p.Period > 0:
		p.Pattern = Periodic
	case quantile(slots, peakQuantile)-quantile(slots, 1-peakQuantile) <= constantBand:
		p.Pattern = Constant
	}
	return p
}

func samplePeak(samples []tenancy.Sample) float64 {
	cpu := make([]float64, len(samples))
	for i, s := range samples {
		cpu[i] = s.CPU
	}
	slices.Sort(cpu)
	return quantile(cpu, peakQuantile)
}

func quantile(sorted []float64, q float64) float64 {
	return stat.Quantile(q, stat.Empirical, sorted, nil)
}
