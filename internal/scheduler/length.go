package scheduler

import (
	"cmp"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/classify"
)

// A length is a rough guess at how long a job will run.
type length string

const (
	short  length = "short"
	medium length = "medium"
	long   length = "long"
)

const (
	// Until minRuns jobs have ended, the thresholds are those that Zhang et al.
	// found for TPC-DS.
	minRuns      = 20
	firstShort   = 173 * time.Second
	firstLong    = 433 * time.Second
	rememberRuns = 1000
	// leastShare keeps all three lengths in use on a fleet that lacks a pattern.
	leastShare = 0.1
)

// A Run is a job that has succeeded.
type Run struct {
	Took        time.Duration
	CoreSeconds float64
}

// RecordRun adds to the history from which the thresholds are derived.
func (c *Core) RecordRun(r Run) {
	c.runs = append(c.runs[max(len(c.runs)-rememberRuns+1, 0):], r)
	c.newRuns++
}

// Thresholds returns the durations below which a job is short and above which it
// is long. They divide the work of recent jobs as the room is divided among the
// patterns that suit each length best.
func (c *Core) Thresholds() (shortBelow, longAbove time.Duration) {
	if len(c.runs) < minRuns {
		return firstShort, firstLong
	}
	if c.newRuns*minRuns >= len(c.runs) {
		c.newRuns = 0
		c.byDuration = slices.SortedFunc(slices.Values(c.runs), func(a, b Run) int { return cmp.Compare(a.Took, b.Took) })
	}
	room, total := map[classify.Pattern]float64{}, 1.0
	for _, k := range c.classes {
		spare := float64(k.capacity) * (1 - k.Mean)
		room[k.Pattern] += spare
		total += spare
	}
	share := func(p classify.Pattern) float64 { return leastShare + (1-3*leastShare)*room[p]/total }
	return workQuantile(c.byDuration, share(classify.Unpredictable)), workQuantile(c.byDuration, 1-share(classify.Constant))
}

// workQuantile returns the duration of the run with which the given share of all
// work is reached. The runs are shortest first.
func workQuantile(runs []Run, share float64) time.Duration {
	var total, sum float64
	for _, r := range runs {
		total += r.CoreSeconds
	}
	for _, r := range runs {
		if sum += r.CoreSeconds; sum >= share*total {
			return r.Took
		}
	}
	return runs[len(runs)-1].Took
}

func (c *Core) lengthOf(lastRun time.Duration) length {
	if lastRun <= 0 {
		return medium
	}
	switch shortBelow, longAbove := c.Thresholds(); {
	case lastRun > longAbove:
		return long
	case lastRun < shortBelow:
		return short
	}
	return medium
}
