package bench

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/meter"
)

// Every spikeEvery, one node's tenant takes most of its CPU for spikeFor.
const (
	spikeEvery  = 10 * time.Second
	spikeFor    = 4 * time.Second
	spikeBlocks = 16
)

// A Waste is what spikes cost one job.
type Waste struct {
	Way     string  `json:"way"`
	Seconds float64 `json:"seconds"`
	Killed  int     `json:"killed"`
	Closed  int     `json:"closed"`
	// Wasted is how much longer its attempts held containers than its work takes, the
	// time for which they were paused included.
	Wasted float64 `json:"wasted_core_seconds"`
	Reread int64   `json:"reread_bytes"`
}

// Spikes runs a job of modelled work, each of whose blocks takes the given time, while
// tenants spike: first with blocks that are killed, then with streams that are closed.
func Spikes(ctx context.Context, dir string, block time.Duration) (results []Waste, err error) {
	var useful float64
	for _, w := range []way{fixed, streamed} {
		configs, dials := w.cluster(workNodes, workTasks), make([]meter.Dial, workNodes)
		for i := range configs {
			configs[i].Meter = &dials[i]
		}
		var job finished
		err := withNodes(ctx, dir, configs, func(r *rig) error {
			records, err := r.storeWork(ctx, spikeBlocks, spikeBlocks*block, even)
			if err != nil {
				return err
			}
			defer startSpikes(ctx, dials, spikeEvery, spikeFor, tenancy.Usage{CPU: 0.9})()
			job, err = r.work(ctx, w, records, 1)
			return err
		})
		if err != nil {
			return nil, err
		}

		waste := Waste{Way: "closing", Seconds: job.took().Seconds(), Reread: -spikeBlocks * workBlock}
		var blocks []float64
		for _, a := range job.attempts {
			held := a.Finished.Sub(a.Started).Seconds()
			switch waste.Wasted, waste.Reread = waste.Wasted+held, waste.Reread+a.BytesIn; {
			case a.State == client.Evicted:
				waste.Killed++
			case a.Note != "":
				waste.Closed++
			case a.State == client.Succeeded:
				blocks = append(blocks, held)
			}
		}
		if w == fixed {
			waste.Way, useful = "killing", spikeBlocks*slices.Min(blocks)
		}
		waste.Wasted -= useful
		results = append(results, waste)
	}
	return results, nil
}

// startSpikes goes through the same spikes each time, until stop is called.
func startSpikes(ctx context.Context, dials []meter.Dial, every, length time.Duration, usage tenancy.Usage) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var spiking sync.WaitGroup
	spiking.Go(func() {
		for rng := rand.New(rand.NewPCG(1, 0)); pause(ctx, every-length) == nil; {
			dial := &dials[rng.IntN(len(dials))]
			dial.Set(usage)
			_ = pause(ctx, length)
			dial.Set(tenancy.Usage{})
		}
	})
	return func() {
		cancel()
		spiking.Wait()
	}
}
