// Package rebalance decides which folders migrate between subclusters, so that
// none stays over its load or space watermark.
//
// The folders are pruned to a tree of those that matter (tree.go), and their
// assignment to subclusters is a mixed integer linear program (model.go). A
// greedy plan (greedy.go) is improved by local search (anneal.go), and then by
// branch and bound (branch.go) until it is proven best or time is up.
//
// The package does no I/O, and reads the clock only to stop in time.
package rebalance

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"
)

// What zero Settings stand for.
const (
	DefaultLoadWatermark  = 40_000
	DefaultSpaceWatermark = 0.8
	DefaultTimeLimit      = 750 * time.Millisecond
)

// A Subcluster is described by its totals. What they hold beyond the sum of its
// folders cannot move.
type Subcluster struct {
	Name     string
	Capacity int64 // bytes; if 0, nothing moves to it or from it
	Used     int64
	Load     float64 // metadata calls a second, at the peak
}

// A Folder is a candidate for moving. Its bytes and load are its own: they
// leave out the folders that are listed below it, and include those that are
// not. Every mount point below a listed folder must be listed too.
//
// Folders peak at different times. If their loads add up to more than their
// subcluster's, they are scaled down to fit.
type Folder struct {
	Path       string // clean and absolute, in the federated namespace
	Subcluster string
	Bytes      int64 // counted as Subcluster.Used counts them: every copy
	Load       float64
	Mount      bool // it has a mount entry, which it keeps wherever it goes
	Pinned     bool // it may not move, though folders above and below it may
}

// Settings tune the rebalancer. Every zero field takes its default.
type Settings struct {
	LoadWatermark  float64 // calls a second
	SpaceWatermark float64 // share of capacity

	// A folder that is under both thresholds, with all below it, only moves
	// with its parent. They default to a thousandth of the watermarks, that of
	// space taken on the smallest subcluster.
	PruneBytes int64
	PruneLoad  float64

	Weights   Weights // all 1 if all are 0
	TimeLimit time.Duration
	// MaxRelaxations, if set, ends the search after so many linear programs.
	// Unlike the time limit, it ends at the same plan on every run.
	MaxRelaxations int
}

// Weights say how much each term of the objective counts.
type Weights struct {
	Load    float64 // the highest load, over the watermark
	Space   float64 // the highest use of space, over the watermark
	Moved   float64 // bytes moved, over the least that must move
	Entries float64 // mount entries, over the greater of subclusters and top-level folders
}

// A Plan is carried out by making a mount entry for each of Keep, and then
// making the Moves in order. If a step fails, plan again: a later move may rely
// on it.
//
// No subcluster that was under a watermark ends over it, none that was over
// ends higher, and each has the free space now for all that it receives.
type Plan struct {
	Keep  []Entry // folders that stay where they are while their parent leaves
	Moves []Move  // folders come before their parents

	Before, After []Subcluster // in the order given
	Over          []Overload   // what remains afterwards

	Bytes                       int64 // of all moves
	EntriesBefore, EntriesAfter int   // mount points among the folders
	Optimal                     bool  // proven, to within 0.01% of the objective
}

// An Entry mounts a folder on the subcluster that already holds it.
type Entry struct {
	Path, Subcluster string
}

// A Move migrates a folder with all below it, down to the next mount points,
// and leaves it a mount point.
type Move struct {
	Path, From, To string
	Bytes          int64
	Load           float64
}

// An Overload is a watermark that a plan leaves exceeded.
type Overload struct {
	Subcluster string
	Watermark  string // "load" or "space"
	Reason     string
}

// Solve returns the best plan that it finds within the time limit, or before
// ctx ends. It fails only on input that makes no sense.
func Solve(ctx context.Context, subclusters []Subcluster, folders []Folder, settings Settings) (Plan, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(settings.TimeLimit, DefaultTimeLimit))
	defer cancel()
	m, err := newModel(subclusters, folders, settings)
	if err != nil {
		return Plan{}, err
	}
	at, optimal := m.solve(ctx)
	return m.plan(at, optimal), nil
}

// Greedy returns the plan of the baseline that Solve is compared with: the
// busiest folders go to the least busy subclusters.
func Greedy(subclusters []Subcluster, folders []Folder, settings Settings) (Plan, error) {
	m, err := newModel(subclusters, folders, settings)
	if err != nil {
		return Plan{}, err
	}
	return m.plan(m.greedy(context.Background(), busiest), false), nil
}

// Check reports a setting that is out of range.
func (s Settings) Check() error {
	w := s.Weights
	switch {
	case !amount(s.LoadWatermark):
		return fmt.Errorf("the load watermark is %v; give a positive number of calls a second", s.LoadWatermark)
	case !amount(s.SpaceWatermark) || s.SpaceWatermark > 1:
		return fmt.Errorf("the space watermark is %v; give a share of capacity between 0 and 1", s.SpaceWatermark)
	case s.PruneBytes < 0 || !amount(s.PruneLoad):
		return fmt.Errorf("the pruning thresholds are %d bytes and %v calls a second; neither may be negative", s.PruneBytes, s.PruneLoad)
	case !amount(w.Load) || !amount(w.Space) || !amount(w.Moved) || !amount(w.Entries):
		return fmt.Errorf("the weights are %+v; each must be 0 or more", w)
	case s.TimeLimit < 0 || s.MaxRelaxations < 0:
		return fmt.Errorf("the search is limited to %v and %d relaxations; neither may be negative", s.TimeLimit, s.MaxRelaxations)
	}
	return nil
}

func (s Settings) withDefaults(subclusters []Subcluster) Settings {
	s.LoadWatermark = cmp.Or(s.LoadWatermark, DefaultLoadWatermark)
	s.SpaceWatermark = cmp.Or(s.SpaceWatermark, DefaultSpaceWatermark)
	s.Weights = cmp.Or(s.Weights, Weights{1, 1, 1, 1})
	var smallest int64
	for _, sub := range subclusters {
		if sub.Capacity > 0 && (smallest == 0 || sub.Capacity < smallest) {
			smallest = sub.Capacity
		}
	}
	s.PruneBytes = cmp.Or(s.PruneBytes, int64(float64(smallest)*s.SpaceWatermark/1000))
	s.PruneLoad = cmp.Or(s.PruneLoad, s.LoadWatermark/1000)
	return s
}

// amount reports whether v is finite and not negative.
func amount(v float64) bool { return v >= 0 && !math.IsInf(v, 1) }
