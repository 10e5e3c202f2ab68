package federation

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/placement/rebalance"
	"github.com/fallow/fallow/internal/sim/fleet"
)

// relaxations is the work that a search gets in place of a time limit.
const relaxations = 100

// A Rebalance is what one rebalancer made of the namespace.
type Rebalance struct {
	Rebalancer     string  `json:"rebalancer"`                // none, greedy or milp
	LoadWatermark  float64 `json:"load_watermark,omitempty"`  // 0 if there is none
	SpaceWatermark float64 `json:"space_watermark,omitempty"` // likewise

	LeastLoad  float64 `json:"least_load"`
	PeakLoad   float64 `json:"peak_load"`
	LeastSpace float64 `json:"least_space"` // share of capacity
	MostSpace  float64 `json:"most_space"`
	Moved      int64   `json:"moved_bytes"`
	Entries    int     `json:"mount_entries"`
	Over       int     `json:"watermarks_exceeded"`
}

// Trials compares the rebalancers on many namespaces, at the default load
// watermark and with none for space.
type Trials struct {
	Count    int `json:"count"`
	Stressed int `json:"stressed"` // had a subcluster over the watermark; the rest is of these

	GreedyMet int `json:"greedy_met"` // the watermark everywhere
	MILPMet   int `json:"milp_met"`
	Optimal   int `json:"optimal"`

	// Greedy's bytes over the MILP's, where the MILP moved any.
	LeastRatio  float64 `json:"least_ratio"`
	MedianRatio float64 `json:"median_ratio"`
	MostRatio   float64 `json:"most_ratio"`

	LongestSeconds float64 `json:"longest_seconds,omitempty"` // to decide, if there is a time limit
}

// watermarks are for load and space; 0 turns one off.
type watermarks struct{ load, space float64 }

// compare runs both rebalancers, and times the second.
func (c Config) compare(ctx context.Context, ns namespace, w watermarks) (greedy, milp rebalance.Plan, took time.Duration, err error) {
	settings := rebalance.Settings{
		LoadWatermark:  cmp.Or(w.load, float64(meanLoad*len(ns.subclusters))),
		SpaceWatermark: cmp.Or(w.space, 1),
		TimeLimit:      c.TimeLimit,
	}
	if c.TimeLimit == 0 {
		settings.TimeLimit, settings.MaxRelaxations = time.Hour, relaxations
	}
	if greedy, err = rebalance.Greedy(ns.subclusters, ns.folders, settings); err != nil {
		return greedy, milp, 0, err
	}
	start := time.Now()
	milp, err = rebalance.Solve(ctx, ns.subclusters, ns.folders, settings)
	return greedy, milp, time.Since(start), cmp.Or(err, ctx.Err())
}

// sweep rebalances one namespace at the default watermarks, and then at those
// of the paper's study of sensitivity. Whole folders cannot meet the mean
// exactly, so the tightest are 5% above it.
func (c Config) sweep(ctx context.Context, d division, report *Report) error {
	ns := c.namespace(d, fleet.Random(c.Seed, "namespace"))
	report.Bytes = ns.bytes
	const tight = 1.05
	for i, w := range []watermarks{
		{rebalance.DefaultLoadWatermark, rebalance.DefaultSpaceWatermark},
		{load: tight * meanLoad}, {load: 35_000}, {load: rebalance.DefaultLoadWatermark},
		{space: tight * ns.fill}, {space: 2 * ns.fill}, {space: 4 * ns.fill},
		{tight * meanLoad, tight * ns.fill},
	} {
		greedy, milp, _, err := c.compare(ctx, ns, w)
		if err != nil {
			return err
		}
		if i == 0 {
			none := rebalance.Plan{After: milp.Before, EntriesAfter: milp.EntriesBefore}
			report.Rebalancing = append(report.Rebalancing, summarize("none", watermarks{}, none))
		}
		report.Rebalancing = append(report.Rebalancing, summarize("greedy", w, greedy), summarize("milp", w, milp))
	}
	return nil
}

func summarize(rebalancer string, w watermarks, p rebalance.Plan) Rebalance {
	r := Rebalance{
		Rebalancer: rebalancer, LoadWatermark: w.load, SpaceWatermark: w.space,
		LeastLoad: math.Inf(1), LeastSpace: math.Inf(1), Moved: p.Bytes, Entries: p.EntriesAfter, Over: len(p.Over),
	}
	for _, sub := range p.After {
		space := float64(sub.Used) / float64(sub.Capacity)
		r.LeastLoad, r.PeakLoad = min(r.LeastLoad, sub.Load), max(r.PeakLoad, sub.Load)
		r.LeastSpace, r.MostSpace = min(r.LeastSpace, space), max(r.MostSpace, space)
	}
	return r
}

func (c Config) trials(ctx context.Context, d division) (*Trials, error) {
	t, rng := &Trials{Count: c.Trials}, fleet.Random(c.Seed, "namespace")
	var ratios []float64
	for range c.Trials {
		greedy, milp, took, err := c.compare(ctx, c.namespace(d, rng), watermarks{load: rebalance.DefaultLoadWatermark})
		if err != nil {
			return nil, err
		}
		if len(milp.Moves) == 0 && len(milp.Over) == 0 {
			continue
		}
		t.Stressed++
		if len(greedy.Over) == 0 {
			t.GreedyMet++
		}
		if len(milp.Over) == 0 {
			t.MILPMet++
		}
		if milp.Optimal {
			t.Optimal++
		}
		if milp.Bytes > 0 {
			ratios = append(ratios, float64(greedy.Bytes)/float64(milp.Bytes))
		}
		if c.TimeLimit > 0 {
			t.LongestSeconds = max(t.LongestSeconds, took.Seconds())
		}
	}
	if n := len(ratios); n > 0 {
		slices.Sort(ratios)
		t.LeastRatio, t.MedianRatio, t.MostRatio = ratios[0], (ratios[(n-1)/2]+ratios[n/2])/2, ratios[n-1]
	}
	return t, nil
}
