// Package synthetic makes up tenants' histories, for when no real ones are at hand.
package synthetic

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// History returns a dozen made-up tenants, sorted by name, with a sample at
// every [tenancy.Step] of the given days up to end. Five are periodic, four
// constant and three unpredictable, with peaks from low to high; it takes a
// week of history for all of that to show. The same arguments give the same
// history.
func History(seed uint64, end time.Time, days int) []tenancy.Series {
	const step = int64(tenancy.Step / time.Second)
	last := end.Truncate(tenancy.Step).Unix()
	n := max(days, 0) * int(24*time.Hour/tenancy.Step)

	r := rand.New(rand.NewPCG(seed, 0))
	tenants := []struct {
		name string
		load load
	}{
		{"auth", steady(0.18)},
		{"backup", nightly(0.05, 0.6)},
		{"builds", bursty(r, 0.1, 0.9)},
		{"cache", steady(0.35)},
		{"checkout", daily(0.15, 0.6, 19)},
		{"crawler", steady(0.6)},
		{"dns", steady(0.06)},
		{"mail", daily(0.08, 0.3, 11)},
		{"reports", bursty(r, 0.08, 0.6)},
		{"search", daily(0.25, 0.8, 15)},
		{"staging", bursty(r, 0.04, 0.35)},
		{"video", daily(0.1, 0.45, 22)},
	}
	series := make([]tenancy.Series, len(tenants))
	for i, tenant := range tenants {
		samples := make([]tenancy.Sample, n)
		var wobble float64 // noise that lingers for some twenty minutes
		for j := range samples {
			t := last - int64(n-1-j)*step
			wobble = 0.9*wobble + 0.005*r.NormFloat64()
			samples[j] = tenancy.Sample{Time: t, CPU: min(max(tenant.load(float64(t)/3600)+wobble, 0), 1)}
		}
		series[i] = tenancy.Series{Tenant: tenant.name, Samples: samples}
	}
	return series
}

// A load gives a tenant's use, before noise, at rising hours since the epoch.
type load func(hour float64) float64

func steady(level float64) load {
	return func(float64) float64 { return level }
}

// daily rises from low to high and back once a day, and is highest at the hour busiest, UTC.
func daily(low, high, busiest float64) load {
	return func(hour float64) float64 {
		return low + (high-low)*(1+math.Cos(2*math.Pi*(hour-busiest)/24))/2
	}
}

// nightly is high for the three hours after midnight, UTC.
func nightly(low, high float64) load {
	return func(hour float64) float64 {
		if math.Mod(hour, 24) < 3 {
			return high
		}
		return low
	}
}

// bursty rests at low, and at random times runs at up to high for an hour or so.
func bursty(r *rand.Rand, low, high float64) load {
	var start, end, level float64
	return func(hour float64) float64 {
		if hour >= end {
			start = hour + 4*r.ExpFloat64()
			end = start + 0.25 + r.ExpFloat64()
			level = high * (0.7 + 0.3*r.Float64())
		}
		if hour >= start {
			return level
		}
		return low
	}
}
