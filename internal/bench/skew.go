package bench

import (
	"context"
	"slices"
	"time"

	"github.com/fallow/fallow/client"
)

// A Balance is how one job fared with fixed blocks and with logical ones.
type Balance struct {
	Scene    string `json:"scene"`
	Fixed    Finish `json:"fixed"`
	Streamed Finish `json:"streamed"`
}

// A Finish is how long a job took, and the share of that between the ends of the
// first and the last of the attempts that ended last in their containers.
type Finish struct {
	Seconds float64 `json:"seconds"`
	Spread  float64 `json:"spread"`
}

// Skew runs a job of modelled work over so many blocks, which would take each of the
// cluster's tasks the time each if it were shared evenly.
func Skew(ctx context.Context, dir string, blocks int, each time.Duration) (results []Balance, err error) {
	heavyTenth := func(position float64) float64 {
		if position >= 0.6 && position < 0.7 {
			return 10
		}
		return 1
	}
	for _, scene := range []struct {
		name     string
		weight   func(float64) float64
		slowdown int
	}{{"even", even, 1}, {"skewed", heavyTenth, 1}, {"slow-node", even, 4}} {
		b := Balance{Scene: scene.name}
		for w, finish := range map[way]*Finish{fixed: &b.Fixed, streamed: &b.Streamed} {
			err := withNodes(ctx, dir, w.cluster(workNodes, workTasks), func(r *rig) error {
				records, err := r.storeWork(ctx, blocks, each*workNodes*workTasks, scene.weight)
				if err != nil {
					return err
				}
				job, err := r.work(ctx, w, records, scene.slowdown)
				if err == nil {
					*finish = finishOf(job)
				}
				return err
			})
			if err != nil {
				return nil, err
			}
		}
		results = append(results, b)
	}
	return results, nil
}

func finishOf(job finished) Finish {
	last := slices.SortedFunc(slices.Values(job.attempts), func(a, b client.Attempt) int { return b.Finished.Compare(a.Finished) })
	var first time.Time
	perNode := map[string]int{}
	for _, a := range last {
		if perNode[a.Node]++; perNode[a.Node] <= workTasks {
			first = a.Finished
		}
	}
	return Finish{job.took().Seconds(), last[0].Finished.Sub(first).Seconds() / job.took().Seconds()}
}
