// Package schedule simulates batch jobs on nodes whose tenants replay a trace,
// to compare scheduling policies. The classifier, the scheduler, the DAG manager
// and the rule that evicts are those of a real cluster; time, tasks and the
// network are not.
package schedule

import (
	"context"
	"io/fs"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
)

// Oracle is the policy that sees the future.
const Oracle = "oracle"

// Policies are all that can be simulated, the baseline first.
var Policies = []string{
	string(scheduler.Current), string(scheduler.MostFree), string(scheduler.RecentPeak),
	string(scheduler.Classes), string(scheduler.Forecast), Oracle,
}

const (
	day     = 24 * time.Hour
	reserve = 1.0 / 3
	// leastNodes is how large a cluster is by default, in whole rounds of tenants.
	leastNodes = 100
	// drain is how long after the last arrival jobs may take to finish.
	drain = day
)

var capacity = tenancy.Resources{MilliCores: 12_000, Memory: 32 << 30}

// Config says what to simulate.
type Config struct {
	Traces   *trace.Set
	Shapes   []Shape       // nil for the built-in mix
	Nodes    int           // 0 for about a hundred, and at least one per tenant
	Load     float64       // the share of free cores that jobs ask for
	Widest   float64       // the share of free cores that one stage may ask for
	Span     time.Duration // in which jobs arrive, if the traces last
	Policies []string
	Seed     uint64
	// CloseEarly lets attempts that read stored input commit part of their work.
	CloseEarly bool
}

// A Report is the outcome under each policy.
type Report struct {
	Tenants   int     `json:"tenants"`
	Nodes     int     `json:"nodes"`
	Days      float64 `json:"days"`
	Mean      float64 `json:"mean"`
	FreeCores float64 `json:"free_cores"` // beyond the tenants and their reserves, on average
	Jobs      int     `json:"jobs"`
	// Widest is set if stages had to be cut to this many tasks.
	Widest   int               `json:"widest_stage,omitempty"`
	Policies map[string]Result `json:"policies"`
}

// A Result is the outcome under one policy.
type Result struct {
	Tasks             int     `json:"tasks"` // that finished
	Kills             int     `json:"kills"`
	Closes            *int    `json:"closes,omitempty"` // that committed; nil without Config.CloseEarly
	UsefulCoreSeconds float64 `json:"useful_core_seconds"`
	WastedCoreSeconds float64 `json:"wasted_core_seconds"`
	MeanJobSeconds    float64 `json:"mean_job_seconds"`
	P95JobSeconds     float64 `json:"p95_job_seconds"`
	// Unfinished jobs count towards the times with as long as they had taken.
	Unfinished int `json:"unfinished_jobs"`
}

// A world is all that the policies have in common. They only read it.
type world struct {
	Config
	arrivals []arrival
	history  map[string]*forecast.Track
	// classes[n] is what the server would conclude after n days.
	classes []func() classify.Result
}

// Run simulates each policy on the same arrivals.
func Run(ctx context.Context, cfg Config) (*Report, error) {
	for _, p := range cfg.Policies {
		if !slices.Contains(Policies, p) {
			return nil, fault.Newf(fs.ErrInvalid, "unknown policy %q; choose from %v", p, Policies)
		}
	}
	set := cfg.Traces
	if tenants := len(set.Tenants); cfg.Nodes == 0 {
		cfg.Nodes = (leastNodes + tenants - 1) / tenants * tenants
	}
	cfg.Span = min(cfg.Span, time.Duration(set.End-set.Begin)*time.Second)
	w := &world{Config: cfg, history: map[string]*forecast.Track{}}
	report := &Report{
		Tenants: min(len(set.Tenants), cfg.Nodes), Nodes: cfg.Nodes, Days: cfg.Span.Hours() / 24, Mean: set.Mean,
		FreeCores: w.freeCores(), Policies: map[string]Result{},
	}
	if report.FreeCores < 1 {
		return nil, fault.Newf(fs.ErrInvalid, "the tenants leave less than a core free; lower --mean or raise --nodes")
	}

	rng, widest := rand.New(rand.NewPCG(cfg.Seed, 0)), max(int(report.FreeCores*cfg.Widest), 1)
	shapes, cut := narrowed(cfg.Shapes, widest)
	if cut {
		report.Widest = widest
	} else if shapes == nil {
		shapes = builtInMix(widest, rng)
	}
	w.arrivals = arrivals(shapes, cfg.Load*report.FreeCores, cfg.Span, rng)
	report.Jobs = len(w.arrivals)

	for _, s := range set.History(set.Begin) {
		w.history[s.Tenant] = forecast.NewTrack(s.Samples)
	}
	for at := time.Duration(0); at < cfg.Span+drain; at += day {
		w.classes = append(w.classes, sync.OnceValue(func() classify.Result {
			return classify.Classify(set.History(set.Begin + int64(at.Seconds())))
		}))
	}

	results := make([]Result, len(cfg.Policies))
	var runs errgroup.Group
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i, policy := range slices.Backward(cfg.Policies) { // the slowest first
		runs.Go(func() (err error) {
			results[i], err = newCluster(w, policy).run(ctx)
			return err
		})
	}
	if err := runs.Wait(); err != nil {
		return nil, err
	}
	for i, policy := range cfg.Policies {
		report.Policies[policy] = results[i]
	}
	return report, nil
}

// freeCores returns the mean number of whole cores beyond the tenants and their reserves.
func (w *world) freeCores() (cores float64) {
	const step = 60
	steps := int64(w.Span.Seconds())/step + 1
	for i := range w.Nodes {
		samples := w.Traces.Tenants[i%len(w.Traces.Tenants)].Samples
		for s := range steps {
			use := samples[trace.Index(samples, w.Traces.Begin+s*step)].CPU
			cores += math.Floor(max(1-reserve-use, 0)*float64(capacity.MilliCores)/1000 + 1e-9)
		}
	}
	return cores / float64(steps)
}
