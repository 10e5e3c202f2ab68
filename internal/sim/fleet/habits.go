package fleet

import (
	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/sim/trace"
)

// Habits returns what the server would tell placement of the set's tenants when
// the simulation begins.
func Habits(set *trace.Set) map[string]placement.Tenant {
	habits := map[string]placement.Tenant{}
	for _, p := range classify.Classify(set.History(set.Begin)).Profiles {
		habits[p.Tenant] = placement.Tenant{Peak: p.Peak, Busy: p.Busy}
	}
	return habits
}
