// Package durability simulates how many blocks a fleet loses to wiped disks
// under each way of placing copies.
package durability

import (
	"context"
	"io/fs"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/outage"
	"github.com/fallow/fallow/internal/sim/trace"
)

const maxRepairRate = 1_000_000

// Where a report's wipes come from.
const (
	Modelled = "modelled"
	Logged   = "logged"
)

// A Config says what to simulate.
type Config struct {
	fleet.Shape
	Tenants, Blocks, Days int
	RepairRate            int           // copies that a node sends in an hour
	DeadAfter             time.Duration // until the copies of an absent node are rebuilt
	Seed                  uint64
	Codings               []fleet.Coding // to compare beside replicas

	Faults *outage.Log // nil to model reimages
	Traces *trace.Set  // whose tenants lend the fleet's their peaks; may be nil
}

// A Report is what was simulated, and what came of it.
type Report struct {
	Events  string   `json:"events"` // Modelled or Logged
	Days    int      `json:"days"`
	Nodes   int      `json:"nodes"`
	Tenants int      `json:"tenants"`
	Envs    int      `json:"environments"`
	Racks   int      `json:"racks"`
	Blocks  int      `json:"blocks"`
	Wipes   int      `json:"wipes"`
	Results []Result `json:"results"`
}

// A Result is how one scheme fared.
type Result struct {
	fleet.Scheme
	Lost     int `json:"lost_blocks"`
	LastCopy int `json:"last_copy"`      // how often a block was down to one copy, or to no spare shard
	Rebuilt  int `json:"rebuilt_copies"` // or shards
}

func (c Config) check() error {
	switch most := int(outage.MaxSpan / outage.Day); {
	case c.Days < 1 || c.Days > most:
		return fault.Newf(fs.ErrInvalid, "--days must be from 1 to %d, not %d", most, c.Days)
	case c.RepairRate < 0 || c.RepairRate > maxRepairRate:
		return fault.Newf(fs.ErrInvalid, "--repair-rate must be from 0 to %d blocks an hour, not %d", maxRepairRate, c.RepairRate)
	case c.DeadAfter < 0:
		return fault.Newf(fs.ErrInvalid, "--dead-after must not be negative")
	case c.Faults != nil && c.Faults.Servers() > c.Nodes:
		return fault.Newf(fs.ErrInvalid, "the log names %d servers, so --nodes cannot be %d", c.Faults.Servers(), c.Nodes)
	}
	return nil
}

// Run puts every scheme through the same outages of the same fleet.
func Run(ctx context.Context, c Config) (*Report, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	f, err := c.Modelled(c.Tenants, fleet.Random(c.Seed, "fleet"))
	if err != nil {
		return nil, err
	}
	source, outages := c.outages(f)
	schemes, err := f.Schemes(c.Codings)
	if err != nil {
		return nil, err
	}
	report := &Report{
		Events: source, Days: c.Days, Blocks: c.Blocks, Wipes: len(outages), Results: make([]Result, len(schemes)),
		Nodes: len(f), Tenants: len(f.Tenants()), Envs: len(f.Envs()), Racks: len(f.Racks()),
	}

	events, habits := timeline(outages, c.DeadAfter), c.habits(f)
	runs, ctx := errgroup.WithContext(ctx)
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i := len(schemes) - 1; i >= 0; i-- { // the longest first
		runs.Go(func() error {
			store, err := fleet.NewStore(f, schemes[i], c.Blocks, c.Seed)
			if err != nil {
				return err
			}
			cluster := newCluster(f, store, c.Blocks, habits)
			if err := store.Fill(ctx, habits, cluster.add); err != nil {
				return err
			}
			err = cluster.replay(ctx, events, c.RepairRate)
			report.Results[i] = cluster.Result
			return err
		})
	}
	return report, runs.Wait()
}

func (c Config) outages(f fleet.Fleet) (source string, outages []outage.Outage) {
	span, rng := time.Duration(c.Days)*outage.Day, fleet.Random(c.Seed, "outages")
	if c.Faults == nil {
		return Modelled, outage.Reimages(f, span, rng)
	}
	for _, o := range c.Faults.Onto(f, rng) {
		if o.Down < span {
			outages = append(outages, o)
		}
	}
	return Logged, outages
}

// habits returns what is known of the tenants at the start: nothing of their
// reimages. One that is not in the traces takes after those that are, in turn.
func (c Config) habits(f fleet.Fleet) map[string]placement.Tenant {
	habits := map[string]placement.Tenant{}
	if c.Traces == nil {
		return habits
	}
	known := fleet.Habits(c.Traces)
	for i, t := range f.Tenants() {
		h, ok := known[t.Name]
		if !ok {
			h = known[c.Traces.Tenants[i%len(c.Traces.Tenants)].Tenant]
		}
		habits[t.Name] = h
	}
	return habits
}
