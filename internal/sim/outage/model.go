package outage

import (
	"math"
	"math/rand/v2"
	"time"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/fallow/fallow/internal/sim/fleet"
)

const month = 30 * Day

// Zhang et al. (OSDI 2016, section 3) give these shares as reimaged at most
// once per server and month.
const (
	calmTenants = 0.8
	calmNodes   = 0.9
)

// They describe the rest in words only, so these are assumptions.
const (
	rateSigma  = 1.0 // between environments, of the logarithm of the rate
	monthSigma = 0.5 // the same between an environment's months

	// This share of reimages is part of a redeployment, which takes all nodes
	// of an environment within rollout. The others take one node.
	redeployed = 0.5
	rollout    = 30 * time.Minute

	leastAway, mostAway = 30 * time.Minute, 90 * time.Minute
)

// Reimages draws the outages of a fleet over a span of time, sorted by Down.
func Reimages(f fleet.Fleet, span time.Duration, rng *rand.Rand) []Outage {
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(rng.Int64N(int64(most-least)))
	}
	var outages []Outage
	reimage := func(node int32, at time.Duration) {
		if o := (Outage{node, at, at + between(leastAway, mostAway)}); at < span {
			outages = append(outages, o)
		}
	}
	envs := f.Envs()
	rates := drawRates(f, envs, rng)
	for start := time.Duration(0); start < span; start += month {
		for i, env := range envs {
			rate := rates[i] * math.Exp(monthSigma*rng.NormFloat64()-monthSigma*monthSigma/2)
			for _, at := range arrivals(rate*redeployed, rng) {
				for _, node := range env.Nodes {
					reimage(node, start+at+between(0, rollout))
				}
			}
			for _, at := range arrivals(rate*(1-redeployed)*float64(len(env.Nodes)), rng) {
				reimage(env.Nodes[rng.IntN(len(env.Nodes))], start+at)
			}
		}
	}
	return merged(outages)
}

// arrivals returns a month of a Poisson process.
func arrivals(perMonth float64, rng *rand.Rand) []time.Duration {
	var times []time.Duration
	for t := rng.ExpFloat64() / perMonth; t < 1; t += rng.ExpFloat64() / perMonth {
		times = append(times, time.Duration(t*float64(month)))
	}
	return times
}

// drawRates returns each environment's reimages per node and month. They are
// log-normal, with calmTenants below 1. For more nodes than tenants to be calm,
// large tenants must be reimaged less, so the rate leans against their size.
func drawRates(f fleet.Fleet, envs []fleet.Group, rng *rand.Rand) []float64 {
	envOf, tenants := f.GroupOf(envs), make([]float64, len(envs))
	for _, t := range f.Tenants() {
		tenants[envOf[t.Nodes[0]]]++
	}
	sizes := make([]float64, len(envs))
	for i, env := range envs {
		sizes[i] = math.Log(float64(len(env.Nodes)) / tenants[i])
	}
	mean, sigma := stat.PopMeanStdDev(sizes, tenants)

	// Counting nodes instead of tenants moves a normal score of size by sigma.
	calm := distuv.UnitNormal.Quantile(calmTenants)
	shift := distuv.UnitNormal.Quantile(calmNodes) - calm
	sigma = max(sigma, shift)
	lean := shift / sigma

	rates := make([]float64, len(envs))
	for i, size := range sizes {
		score := math.Sqrt(1-lean*lean)*rng.NormFloat64() - lean*(size-mean)/sigma
		rates[i] = math.Exp(rateSigma * (score - calm))
	}
	return rates
}
