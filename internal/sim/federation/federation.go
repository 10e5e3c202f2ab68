// Package federation simulates a fleet divided into subclusters. It compares
// ways to assign nodes to them, and ways to rebalance folders between them, by
// calling the ring, placement and rebalancer that production runs.
package federation

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/trace"
)

// MaxNodes is the largest fleet.
const MaxNodes = 50_000

// A Config says what to simulate.
type Config struct {
	fleet.Shape
	Tenants, Subclusters int
	Seed                 uint64

	// Blocks are written to each assignment, and put through days of reimages.
	Blocks, Days int
	RepairRate   int // copies that a node sends in an hour
	DeadAfter    time.Duration
	Traces       *trace.Set // to judge availability by; may be nil
	Reserve      float64

	Workload
	Trials int // namespaces on which to compare the rebalancers
	// TimeLimit ends each search, as in production. If it is 0 a fixed amount of
	// work does, and the same seed gives the same report.
	TimeLimit time.Duration
}

// A Report is what was simulated, and what came of it.
type Report struct {
	Nodes       int `json:"nodes"`
	Tenants     int `json:"tenants"`
	Envs        int `json:"environments"`
	Racks       int `json:"racks"`
	Subclusters int `json:"subclusters"`
	Blocks      int `json:"blocks"`
	Days        int `json:"days"`
	Wipes       int `json:"wipes"`

	Assignments []Assignment `json:"assignments"`

	Folders     int         `json:"folders"`
	Bytes       int64       `json:"bytes"`
	Rebalancing []Rebalance `json:"rebalancing"`
	Trials      *Trials     `json:"trials,omitempty"`
}

func (c Config) check() error {
	within := func(flag string, value, least, most float64) error {
		if value >= least && value <= most {
			return nil
		}
		return fault.Newf(fs.ErrInvalid, "--%s must be from %.10g to %.10g, not %.10g", flag, least, most, value)
	}
	return cmp.Or(
		within("nodes", float64(c.Nodes), 2*fleet.RackSize, MaxNodes),
		within("subclusters", float64(c.Subclusters), 2, float64(min(100, c.Nodes/fleet.RackSize))),
		within("blocks", float64(c.Blocks), 0, 100_000_000),
		within("days", float64(c.Days), 1, 3650),
		within("repair-rate", float64(c.RepairRate), 0, 1_000_000),
		within("folders", float64(c.Folders), float64(topPerSubcluster*c.Subclusters), 10_000),
		within("depth", float64(c.Depth), 1, 10),
		within("skew", c.Skew, 0, 5),
		within("coupling", c.Coupling, 0, 1),
		within("trials", float64(c.Trials), 0, 10_000),
		within("time-limit, in seconds,", c.TimeLimit.Seconds(), 0, 3600),
	)
}

// Run compares the assignments on one fleet, and then the rebalancers on the
// subclusters that consistent hashing made of it.
func Run(ctx context.Context, c Config) (*Report, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	f, err := c.Modelled(c.Tenants, fleet.Random(c.Seed, "fleet"))
	if err != nil {
		return nil, err
	}
	report := &Report{
		Nodes: len(f), Tenants: len(f.Tenants()), Envs: len(f.Envs()), Racks: len(f.Racks()),
		Subclusters: c.Subclusters, Blocks: c.Blocks, Days: c.Days, Folders: c.Folders,
	}
	names := subclusterNames(c.Subclusters + 1)
	names, newcomer := names[:c.Subclusters], names[c.Subclusters]
	var divisions []division
	for _, p := range policies(f, c.Seed) {
		d := divide(names, p.assign(names))
		divisions = append(divisions, d)
		report.Assignments = append(report.Assignments, p.describe(f, d, newcomer))
	}
	if err := c.store(ctx, f, divisions, report); err != nil {
		return nil, err
	}

	hashed := divisions[len(divisions)-1]
	if err := c.sweep(ctx, hashed, report); err != nil {
		return nil, err
	}
	if c.Trials > 0 {
		report.Trials, err = c.trials(ctx, hashed)
	}
	return report, err
}

func subclusterNames(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint("sub-", i+1)
	}
	return names
}
