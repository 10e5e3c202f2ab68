package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/meter"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// oracleMemory is enough for one DuckDB not to spill at scale 10.
	oracleMemory = 8 << 30
	// With faults, every evictEvery one node's tenant takes all of its memory for evictFor.
	evictEvery = 1500 * time.Millisecond
	evictFor   = 300 * time.Millisecond
)

// A TPC is a run of a suite's queries.
type TPC struct {
	Suite   oracle.Suite
	Scale   float64
	Nodes   int
	Rounds  int
	Queries []int // by number; none for all
	// Data is a folder in which to keep the generated files for another run, if any.
	Data     string
	Settings map[string]string
	// KeepCache lets nodes use the page cache, as the one DuckDB does.
	KeepCache bool
	// Faults has tenants evict tasks throughout, and one node stop for good a third of the way.
	Faults bool
}

// A Timing is how one query fared, in the median. Its answers were right.
type Timing struct {
	Query    int     `json:"query"`
	Rows     int     `json:"rows"`
	DuckDB   float64 `json:"duckdb_seconds"`
	Fallow   float64 `json:"fallow_seconds"`
	Stages   int     `json:"stages"`
	Attempts int     `json:"attempts"` // these three are of all rounds
	Evicted  int     `json:"evicted"`
	Lost     int     `json:"lost"`
	Largest  string  `json:"largest_table"`
	Gathered bool    `json:"gathered"` // into one task
}

// Run has one DuckDB on local files and a cluster answer each query in turn, and fails
// if they differ. It passes each timing to report as it comes.
func (t TPC) Run(ctx context.Context, dir string, report func(Timing)) (err error) {
	data := filepath.Join(t.Data, fmt.Sprint(t.Suite, "-", t.Scale))
	if t.Data == "" {
		if data, err = os.MkdirTemp(dir, "fallow-bench-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(data)) }()
	}
	if data, err = filepath.Abs(data); err != nil {
		return err
	}
	if err := t.generate(ctx, data); err != nil {
		return err
	}
	o, err := oracle.Open(ctx, data, runtime.NumCPU(), oracleMemory)
	if err != nil {
		return err
	}
	defer o.Close()

	configs, dials := streamed.cluster(t.Nodes, (runtime.NumCPU()+t.Nodes-1)/t.Nodes), make([]meter.Dial, t.Nodes)
	for i := range configs {
		configs[i].Meter, configs[i].KeepCache = &dials[i], t.KeepCache
	}
	return withNodes(ctx, dir, configs, func(r *rig) error { return t.measure(ctx, r, o, dials, report) })
}

func (t TPC) generate(ctx context.Context, data string) error {
	done := filepath.Join(data, "_SUCCESS")
	if _, err := os.Stat(done); err == nil {
		return nil
	} else if err := os.MkdirAll(data, 0o755); err != nil {
		return err
	}
	o, err := oracle.Open(ctx, data, runtime.NumCPU(), oracleMemory)
	if err != nil {
		return err
	}
	defer o.Close()
	if err := o.Generate(ctx, t.Suite, t.Scale, 0); err != nil {
		return err
	}
	return os.WriteFile(done, nil, 0o644)
}

func (t TPC) measure(ctx context.Context, r *rig, o *oracle.Oracle, dials []meter.Dial, report func(Timing)) error {
	sizes, errTables := o.Tables(ctx)
	queries, errQueries := o.Queries(ctx, t.Suite)
	if err := errors.Join(errTables, errQueries); err != nil {
		return err
	}
	numbers := t.Queries
	for i := 1; i <= len(queries) && len(t.Queries) == 0; i++ {
		numbers = append(numbers, i)
	}
	if slices.Min(numbers) < 1 || slices.Max(numbers) > len(queries) {
		return fmt.Errorf("%s has the queries 1 to %d", t.Suite, len(queries))
	}
	// The nodes together could run more tasks than this machine has cores.
	if err := r.limitQueue(ctx, runtime.NumCPU()); err != nil {
		return err
	}
	if err := o.Load(ctx, r.client, "/"+string(t.Suite), sizes); err != nil {
		return err
	}
	if t.Faults {
		defer startSpikes(ctx, dials, evictEvery, evictFor, tenancy.Usage{Memory: 0.99})()
	}
	lost := false
	for i, number := range numbers {
		opts := &client.QueryOptions{File: fmt.Sprint(t.Suite, "-", number), Settings: t.Settings}
		var stopped error
		if t.Faults && !lost && i >= len(numbers)/3 {
			opts.Progress = func(job *client.Job) {
				attempts, _ := r.client.Attempts(ctx, job.ID)
				if at := slices.IndexFunc(attempts, func(a client.Attempt) bool { return a.State == client.Running }); at >= 0 && !lost {
					lost, stopped = true, r.StopNode(attempts[at].Node)
				}
			}
		}
		timing, err := t.time(ctx, r, o, queries[number-1], opts)
		if timing.Query = number; err == nil {
			timing.Largest, timing.Gathered, err = oracle.Gathers(ctx, r.client, queries[number-1], sizes, opts)
		}
		if err := errors.Join(err, stopped); err != nil {
			return fmt.Errorf("query %d: %w", number, err)
		}
		report(timing)
	}
	return nil
}

func (t TPC) time(ctx context.Context, r *rig, o *oracle.Oracle, query string, opts *client.QueryOptions) (timing Timing, err error) {
	var want oracle.Answer
	if want.Columns, err = o.Describe(ctx, query); err != nil {
		return timing, err
	}
	order, err := o.OrderOf(ctx, query, want)
	var alone, together []float64
	for round := 0; round < t.Rounds && err == nil; round++ {
		began := time.Now()
		if want.Rows, err = o.Values(ctx, query); err != nil {
			return timing, err
		}
		alone, began = append(alone, time.Since(began).Seconds()), time.Now()
		var got oracle.Answer
		if got, err = oracle.Ask(ctx, r.client, query, opts); err != nil {
			return timing, err
		}
		together = append(together, time.Since(began).Seconds())
		err = errors.Join(oracle.Compare(got, want, order), r.count(ctx, got.Job, &timing))
	}
	if err == nil {
		timing.Rows, timing.DuckDB, timing.Fallow = len(want.Rows), quantile(alone, 0.5), quantile(together, 0.5)
	}
	return timing, err
}

func (r *rig) limitQueue(ctx context.Context, cores int) error {
	admin, err := auth.Load(r.Admin())
	if err != nil {
		return err
	}
	leader, err := rpc.DialLeader(admin, time.Minute)
	if err != nil {
		return err
	}
	_, err = wire.NewClusterClient(leader).SetQueue(ctx, &wire.QueueSettings{Name: scheduler.DefaultQueue, Limit: &wire.Amount{MilliCores: 1000 * int64(cores)}})
	return errors.Join(err, leader.Close())
}

func (r *rig) count(ctx context.Context, id string, timing *Timing) error {
	job, err := r.client.Job(ctx, id)
	if err != nil {
		return err
	}
	timing.Stages = len(job.Stages)
	for _, s := range job.Stages {
		timing.Attempts, timing.Evicted, timing.Lost = timing.Attempts+s.Succeeded+s.Evicted+s.Failed, timing.Evicted+s.Evicted, timing.Lost+s.Failed
	}
	return nil
}
