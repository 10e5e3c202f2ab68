package scheduler

import (
	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

// steps are the usual container sizes, in millicores.
var steps = [...]int64{0, 500, 1000, 2000, 4000, 8000}

// A summary describes what some nodes offer, well enough to tell without
// visiting them that none can hold a container.
//
// The most cores and the most memory would not do. On a full cluster some nodes
// have only cores left and others only memory, and every search would visit
// them all. So a summary keeps the most memory on offer beside each step of
// cores. Its answer is exact for those sizes, and hopeful between them.
type summary struct {
	cores      int64 // the sum, in millicores
	mostCores  int64
	mostMemory [len(steps)]int64
	least      ranks // among the nodes that offer any cores
}

// ranks holds, for each horizon, how the policy ranks a node's next core.
type ranks [forecast.Horizons]float32

func summarize(offer tenancy.Resources, r ranks) summary {
	s := summary{cores: offer.MilliCores, mostCores: offer.MilliCores, least: r}
	for i, step := range steps {
		if offer.MilliCores >= step {
			s.mostMemory[i] = offer.Memory
		}
	}
	return s
}

// merge makes s the summary of the nodes of a and b.
func (s *summary) merge(a, b *summary) {
	s.cores, s.mostCores = a.cores+b.cores, max(a.mostCores, b.mostCores)
	for i := range steps {
		s.mostMemory[i] = max(a.mostMemory[i], b.mostMemory[i])
	}
	switch {
	case a.cores == 0:
		s.least = b.least
	case b.cores == 0:
		s.least = a.least
	default:
		for h := range s.least {
			s.least[h] = min(a.least[h], b.least[h])
		}
	}
}

func (s *summary) mayHold(size tenancy.Resources) bool {
	if size.MilliCores > s.mostCores {
		return false
	}
	i := len(steps) - 1
	for steps[i] > size.MilliCores {
		i--
	}
	return size.Memory <= s.mostMemory[i]
}
