// Package availability simulates how often a read finds too much of its block on
// busy nodes, under each way of placing replicas and shards.
package availability

import (
	"context"
	"io/fs"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
)

// A Config says what to simulate.
type Config struct {
	fleet.Shape
	Blocks   int
	Reserve  float64
	Means    []float64 // of CPU use; 0 is the traces as they are
	Scalings []trace.Scaling
	Seed     uint64
	Codings  []fleet.Coding // to compare beside replicas
}

// A Report is what was simulated, and what came of it.
type Report struct {
	Nodes   int     `json:"nodes"`
	Tenants int     `json:"tenants"`
	Skipped int     `json:"skipped_tenants"` // whose series were too short
	Blocks  int     `json:"blocks"`
	Days    float64 `json:"days"`  // of reading
	Reads   int64   `json:"reads"` // at each level, under each scheme
	Levels  []Level `json:"levels"`
}

// A Level is the traces at one mean and scaling.
type Level struct {
	Scaling trace.Scaling `json:"scaling"`
	Mean    float64       `json:"mean"`
	Busy    float64       `json:"busy_share"` // of tenants, on average while reading
	Results []Result      `json:"results"`
}

// A Result is how one scheme fared.
type Result struct {
	fleet.Scheme
	Failed int64   `json:"failed_reads"`
	Share  float64 `json:"failed_share"`
}

// Run places blocks by the first week of series, and reads every block at every
// tenancy.Step of the rest. Its levels are by scaling, then by mean.
func Run(ctx context.Context, series []tenancy.Series, c Config) (*Report, error) {
	if !(c.Reserve >= 0 && c.Reserve < 1) {
		return nil, fault.Newf(fs.ErrInvalid, "--reserve is a fraction from 0 up to 1, such as 0.33")
	}
	if len(c.Means) == 0 || len(c.Scalings) == 0 {
		return nil, fault.Newf(fs.ErrInvalid, "--mean and --scaling each need a value")
	}
	set, err := trace.Prepare(series, 0, trace.Linear)
	if err != nil {
		return nil, err
	}
	names := make([]string, len(set.Tenants))
	for i, s := range set.Tenants {
		names[i] = s.Tenant
	}
	f, err := c.Even(names, fleet.Random(c.Seed, "fleet"))
	if err != nil {
		return nil, err
	}
	schemes, err := f.Schemes(c.Codings)
	if err != nil {
		return nil, err
	}
	report := &Report{
		Nodes: len(f), Tenants: len(names), Skipped: set.Skipped, Blocks: c.Blocks,
		Days: float64(set.End-set.Begin) / (24 * 60 * 60), Reads: int64(c.Blocks) * int64(steps(set)),
		Levels: make([]Level, len(c.Scalings)*len(c.Means)),
	}

	runs, ctx := errgroup.WithContext(ctx)
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i := range report.Levels {
		runs.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			scaling := c.Scalings[i/len(c.Means)]
			set, err := trace.Prepare(series, c.Means[i%len(c.Means)], scaling)
			if err != nil {
				return err
			}
			report.Levels[i], err = c.level(ctx, f, schemes, set, scaling)
			return err
		})
	}
	return report, runs.Wait()
}

func (c Config) level(ctx context.Context, f fleet.Fleet, schemes []fleet.Scheme, set *trace.Set, scaling trace.Scaling) (Level, error) {
	level := Level{Scaling: scaling, Mean: set.Mean}
	busyOf := map[string]moments{}
	for _, s := range set.Tenants {
		busyOf[s.Tenant] = busyMoments(set, s.Samples, c.Reserve)
		level.Busy += float64(busyOf[s.Tenant].count()) / float64(steps(set)*len(set.Tenants))
	}

	habits := fleet.Habits(set)
	for _, scheme := range schemes {
		store, err := fleet.NewStore(f, scheme, c.Blocks, c.Seed)
		if err != nil {
			return level, err
		}
		result := Result{Scheme: scheme}
		fatal := newTally(scheme.Pieces()-scheme.Needed()+1, steps(set))
		busy := make([]moments, scheme.Pieces())
		err = store.Fill(ctx, habits, func(_ int32, nodes []int32) {
			for i, n := range nodes {
				busy[i] = busyOf[f[n].Tenant]
			}
			result.Failed += int64(fatal.reached(busy).count())
		})
		if err != nil {
			return level, err
		}
		result.Share = float64(result.Failed) / (float64(c.Blocks) * float64(steps(set)))
		level.Results = append(level.Results, result)
	}
	return level, nil
}
