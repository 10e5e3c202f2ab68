package durability

import (
	"context"
	"time"

	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/outage"
)

// A Part is some nodes of a fleet that keep their blocks to themselves, as a
// subcluster does.
type Part struct {
	Nodes   fleet.Fleet
	Outages []outage.Outage // by index in Nodes
	Habits  map[string]placement.Tenant

	RepairRate int
	DeadAfter  time.Duration
}

// Run fills a store of the part's nodes, telling placed of each block, and puts
// it through the outages. If placement refuses a block, it goes on with those
// before it.
func (p Part) Run(ctx context.Context, store *fleet.Store, blocks int, placed func(nodes []int32)) (Result, error) {
	cluster := newCluster(p.Nodes, store, blocks, p.Habits)
	_ = store.Fill(ctx, p.Habits, func(id int32, nodes []int32) { // replay reports the end of ctx
		cluster.add(id, nodes)
		placed(nodes)
	})
	err := cluster.replay(ctx, timeline(p.Outages, p.DeadAfter), p.RepairRate)
	return cluster.Result, err
}
