package federation

import (
	"context"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/placement"
	"github.com/fallow/fallow/internal/sim/availability"
	"github.com/fallow/fallow/internal/sim/durability"
	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/outage"
)

const replicas = 3

// Storage is what became of the blocks under one assignment.
type Storage struct {
	Refused  int `json:"refused_blocks"` // for want of nodes or of diverse space
	Lost     int `json:"lost_blocks"`
	LastCopy int `json:"last_copy"` // how often a block was down to one copy
	// FailedReads is the share that found every replica busy; nil without traces.
	FailedReads *float64 `json:"failed_share,omitempty"`
}

// A world is what happens to the fleet, however it is divided.
type world struct {
	Config
	fleet   fleet.Fleet
	outages []outage.Outage
	series  []int // by node: the trace that it follows
	habits  map[string]placement.Tenant
}

func (c Config) newWorld(f fleet.Fleet) *world {
	w := &world{Config: c, fleet: f, habits: map[string]placement.Tenant{}}
	w.outages = outage.Reimages(f, time.Duration(c.Days)*outage.Day, fleet.Random(c.Seed, "outages"))
	if c.Traces == nil {
		return w
	}
	// Tenants that are deployed together are taken to be busy together.
	known := fleet.Habits(c.Traces)
	for n, env := range f.GroupOf(f.Envs()) {
		series := int(env) % len(c.Traces.Tenants)
		w.series = append(w.series, series)
		w.habits[f[n].Tenant] = known[c.Traces.Tenants[series].Tenant]
	}
	return w
}

// A fate is what became of one subcluster's blocks.
type fate struct {
	durability.Result
	placed      int
	unreachable float64 // blocks, on average over time
}

// store gives every subcluster of every division its share of the blocks.
func (c Config) store(ctx context.Context, f fleet.Fleet, divisions []division, report *Report) error {
	if c.Blocks == 0 {
		return nil
	}
	w := c.newWorld(f)
	report.Wipes = len(w.outages)
	fates := make([][]fate, len(divisions))
	runs, ctx := errgroup.WithContext(ctx)
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i, d := range divisions {
		fates[i] = make([]fate, len(d.nodes))
		before := 0
		for s, nodes := range d.nodes {
			blocks := c.Blocks*(before+len(nodes))/len(f) - c.Blocks*before/len(f)
			before += len(nodes)
			runs.Go(func() (err error) {
				fates[i][s], err = w.run(ctx, nodes, blocks, c.Seed*uint64(len(d.nodes))+uint64(s))
				return err
			})
		}
	}
	if err := runs.Wait(); err != nil {
		return err
	}
	for i := range divisions {
		report.Assignments[i].Storage = c.sum(fates[i])
	}
	return nil
}

func (c Config) sum(fates []fate) *Storage {
	sum, unreachable := &Storage{Refused: c.Blocks}, 0.0
	for _, f := range fates {
		sum.Refused -= f.placed
		sum.Lost += f.Lost
		sum.LastCopy += f.LastCopy
		unreachable += f.unreachable
	}
	if placed := c.Blocks - sum.Refused; c.Traces != nil && placed > 0 {
		sum.FailedReads = new(unreachable / float64(placed))
	}
	return sum
}

// run simulates the subcluster of the given nodes, which are in order.
func (w *world) run(ctx context.Context, nodes []int32, blocks int, seed uint64) (fate, error) {
	if blocks == 0 || len(nodes) < replicas {
		return fate{}, nil
	}
	p := durability.Part{Nodes: part(w.fleet, nodes), Habits: w.habits, RepairRate: w.RepairRate, DeadAfter: w.DeadAfter}
	for _, o := range w.outages {
		if i, ours := slices.BinarySearch(nodes, o.Node); ours {
			o.Node = int32(i)
			p.Outages = append(p.Outages, o)
		}
	}
	store, err := fleet.NewStore(p.Nodes, fleet.Scheme{Policy: fleet.Fallow, Replicas: replicas}, blocks, seed)
	if err != nil {
		return fate{}, err
	}
	var (
		f      fate
		reads  *availability.Reads
		series = make([]int, replicas)
	)
	if w.Traces != nil {
		reads = availability.NewReads(w.Traces, w.Reserve, replicas)
	}
	f.Result, err = p.Run(ctx, store, blocks, func(holders []int32) {
		if f.placed++; reads != nil {
			for i, n := range holders {
				series[i] = w.series[nodes[n]]
			}
			f.unreachable += reads.FailedShare(series)
		}
	})
	return f, err
}
