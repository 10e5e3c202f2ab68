package fleet

import (
	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/sim/trace"
)

// Habits returns what the server would tell placement of the set's tenants when
// the simulation begins.
func Habits(set *trace.Set) map[string]placement.Tenant {
	history := set.History(set.Begin)
	peaks := map[string]float64{}
	for _, p := range classify.Classify(history).Profiles {
		peaks[p.Tenant] = p.Peak
	}
	habits := map[string]placement.Tenant{}
	for _, s := range history {
		habits[s.Tenant] = placement.Tenant{Peak: peaks[s.Tenant], Busy: placement.BusyOf(s.Samples)}
	}
	return habits
}
