package rebalance

import (
	"context"
	"math"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"
)

// cases chooses as daemontest.Long and Full do, without linking the daemons.
func cases(usually, full int) int {
	switch size := os.Getenv("FALLOW_LONG_TESTS"); {
	case size == "" || testing.Short():
		return usually
	case size == "full":
		return full
	}
	return 2 * usually
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// pair puts folders on subcluster a, beside an empty b. Each has 1,000 bytes
// of capacity, and the load watermark is 100.
func pair(folders ...Folder) problem {
	p := problem{
		subclusters: []Subcluster{{Name: "a", Capacity: 1000}, {Name: "b", Capacity: 1000}},
		settings:    Settings{LoadWatermark: 100, TimeLimit: time.Hour},
	}
	for _, f := range folders {
		f.Subcluster = "a"
		p.folders = append(p.folders, f)
		p.subclusters[0].Used += f.Bytes
		p.subclusters[0].Load += f.Load
	}
	return p
}

func (p problem) with(change func(*problem)) problem {
	change(&p)
	return p
}

func TestPlans(t *testing.T) {
	t.Parallel()
	tests := map[string]struct {
		problem problem
		moves   []Move
		keep    []Entry
		reason  string
	}{
		"imbalance alone moves nothing": {
			problem: pair(Folder{Path: "/x", Bytes: 400, Load: 50}, Folder{Path: "/y", Bytes: 400, Load: 50}),
		},
		"the small folder goes, not the busiest": {
			problem: pair(Folder{Path: "/x", Bytes: 500, Load: 80}, Folder{Path: "/y", Bytes: 10, Load: 40}),
			moves:   []Move{{"/y", "a", "b", 10, 40}},
		},
		"space": {
			problem: pair(Folder{Path: "/x", Bytes: 700}, Folder{Path: "/y", Bytes: 150}, Folder{Path: "/z", Bytes: 50}),
			moves:   []Move{{"/y", "a", "b", 150, 0}},
		},
		"a cold child stays behind": {
			problem: pair(Folder{Path: "/x", Bytes: 10, Load: 60}, Folder{Path: "/x/old", Bytes: 300}, Folder{Path: "/x.y", Bytes: 300, Load: 60}),
			moves:   []Move{{"/x", "a", "b", 10, 60}},
			keep:    []Entry{{"/x/old", "a"}},
		},
		"a pinned child stays, however small and deep": {
			problem: pair(Folder{Path: "/x", Bytes: 10, Load: 60}, Folder{Path: "/x/y"}, Folder{Path: "/x/y/z", Pinned: true},
				Folder{Path: "/x/y/big", Bytes: 1, Load: 30}, Folder{Path: "/y", Load: 95, Pinned: true}),
			moves: []Move{{"/x", "a", "b", 11, 90}},
			keep:  []Entry{{"/x/y/z", "a"}},
		},
		"a mount point does not follow its parent": {
			problem: pair(Folder{Path: "/x", Bytes: 10, Load: 60}, Folder{Path: "/x/m", Bytes: 300, Load: 60, Mount: true}),
			moves:   []Move{{"/x", "a", "b", 10, 60}},
		},
		"a pruned child goes with its parent": {
			problem: pair(Folder{Path: "/x", Bytes: 10, Load: 60}, Folder{Path: "/x/old", Bytes: 99}, Folder{Path: "/y", Bytes: 500, Load: 60}).
				with(func(p *problem) { p.settings.PruneBytes = 100 }),
			moves: []Move{{"/x", "a", "b", 109, 60}},
		},
		"a dear entry is saved by moving more": {
			problem: pair(Folder{Path: "/x", Bytes: 10, Load: 60}, Folder{Path: "/x/old", Bytes: 99}, Folder{Path: "/y", Bytes: 500, Load: 60}).
				with(func(p *problem) { p.settings.Weights = Weights{Moved: 1, Entries: 1000} }),
			moves: []Move{{"/x", "a", "b", 109, 60}},
		},
		"an idle, empty mount point is left alone": {
			problem: pair(Folder{Path: "/x", Bytes: 500, Load: 80}, Folder{Path: "/y", Bytes: 10, Load: 40}, Folder{Path: "/z", Load: 1, Mount: true}).
				with(func(p *problem) { p.settings.Weights = Weights{Moved: 1} }),
			moves: []Move{{"/y", "a", "b", 10, 40}},
		},
		"too much is pinned, and the rest still leaves": {
			problem: pair(Folder{Path: "/x", Load: 150, Pinned: true}, Folder{Path: "/y", Bytes: 10, Load: 40}),
			moves:   []Move{{"/y", "a", "b", 10, 40}},
			reason:  "is 150% of the watermark by itself",
		},
		"one folder is too busy, and a vast one does not move for a trifle": {
			problem: pair(Folder{Path: "/x", Bytes: 1, Load: 150}, Folder{Path: "/y", Bytes: 700, Load: 1}),
			reason:  "/x would put any subcluster over",
		},
		"all are too busy": {
			problem: pair(Folder{Path: "/x", Load: 70}, Folder{Path: "/y", Load: 70}).with(func(p *problem) { p.subclusters[1].Load = 90 }),
			reason:  "together are at 115%",
		},
		"the pieces do not fit": {
			problem: pair(Folder{Path: "/x", Load: 60}, Folder{Path: "/y", Load: 60}).with(func(p *problem) { p.subclusters[1].Load = 60 }),
			reason:  "no arrangement of whole folders",
		},
		"a subcluster without nodes takes nothing": {
			problem: pair(Folder{Path: "/x", Load: 60}, Folder{Path: "/y", Load: 60}).with(func(p *problem) { p.subclusters[1].Capacity = 0 }),
			reason:  "together are at 120%",
		},
		"no subclusters": {},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			p := test.problem
			plan := must(Solve(t.Context(), p.subclusters, p.folders, p.settings))
			p.carryOut(t, plan)
			if !slices.Equal(plan.Moves, test.moves) || !slices.Equal(plan.Keep, test.keep) || !plan.Optimal {
				t.Errorf("got %+v\nwant the moves %v, keeping %v, proven", plan, test.moves, test.keep)
			}
			if (len(plan.Over) > 0) != (test.reason != "") || len(plan.Over) > 0 && !strings.Contains(plan.Over[0].Reason, test.reason) {
				t.Errorf("still over: %v, want %q", plan.Over, test.reason)
			}
		})
	}
}

func TestGreedyTakesTheBusiestThatFitsAndThenStops(t *testing.T) {
	p := pair(Folder{Path: "/x", Bytes: 5, Load: 10}, Folder{Path: "/x/big", Bytes: 300, Load: 70}, Folder{Path: "/x/small", Bytes: 5, Load: 50})
	p.subclusters[1].Load = 20
	p.subclusters = append(p.subclusters, Subcluster{Name: "c", Capacity: 1000, Load: 10})
	if got, want := must(Greedy(p.subclusters, p.folders, p.settings)).Moves, []Move{{"/x/big", "a", "c", 300, 70}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestTermsAreNormalized(t *testing.T) {
	// 30 calls a second must go: all of /y, and an eighth of /x.
	m := pair(Folder{Path: "/x", Bytes: 400, Load: 80}, Folder{Path: "/y", Bytes: 10, Load: 20}, Folder{Path: "/z/deep", Load: 30, Pinned: true}).model(t)
	cost, _ := m.layout([]int{1, 0, 0}).judge(m.strict)
	if want := 80.0/100 + 400.0/800 + 400.0/60 + 1.0/3; math.Abs(cost-want) > 1e-9 {
		t.Errorf("moving /x costs %v, want %v", cost, want)
	}
}

func TestPeaksThatDidNotCoincideAreScaled(t *testing.T) {
	p := pair(Folder{Path: "/x", Bytes: 500, Load: 120}, Folder{Path: "/y", Bytes: 10, Load: 120})
	p.subclusters[0].Load = 120
	if got, want := must(Solve(t.Context(), p.subclusters, p.folders, p.settings)).Moves, []Move{{"/y", "a", "b", 10, 60}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestOrderOfFoldersDoesNotMatter(t *testing.T) {
	t.Parallel()
	p := randomProblem(1, 3, 20)
	p.settings.MaxRelaxations = 10
	first := must(Solve(t.Context(), p.subclusters, p.folders, p.settings))
	slices.Reverse(p.folders)
	if second := must(Solve(t.Context(), p.subclusters, p.folders, p.settings)); !reflect.DeepEqual(first, second) || len(first.Moves) == 0 {
		t.Errorf("first %+v\nthen %+v", first, second)
	}
}

func TestOutOfTimeGivesASoundPlan(t *testing.T) {
	t.Parallel()
	for _, limit := range []time.Duration{time.Nanosecond, 50 * time.Millisecond} {
		p := randomProblem(1, 20, 1000)
		p.settings.TimeLimit = limit
		plan := must(Solve(t.Context(), p.subclusters, p.folders, p.settings))
		if p.carryOut(t, plan); plan.Optimal {
			t.Errorf("claims a proof within %v", limit)
		}
	}
}

// countdown is a context that ends after so many looks.
type countdown struct {
	context.Context
	left int
}

func (c *countdown) Err() error {
	if c.left--; c.left < 0 {
		return context.Canceled
	}
	return nil
}

// This fails if gonum stops reading its matrix as it pivots.
func TestSimplexCanBeStoppedBetweenPivots(t *testing.T) {
	// The same shape takes one pivot or three: x2 ≤ 1 + gain·(x0 + x1), and x0, x1 ≤ 1.
	looksNeeded := func(gain float64) int {
		rows := mat.NewDense(3, 3, []float64{-gain, -gain, 1, 1, 0, 0, 0, 1, 0})
		for n := range 100 {
			if x, ok := maximizeLast(&countdown{t.Context(), n}, rows, []float64{1, 1, 1}); ok {
				if want := 1 + 2*max(0, gain); math.Abs(x[2]-want) > 1e-6 {
					t.Errorf("the maximum is %v, want %v", x[2], want)
				}
				return n
			}
		}
		return 0
	}
	if one, three := looksNeeded(-1), looksNeeded(1); three < one+2 {
		t.Errorf("it can be stopped at %d points in one pivot, and at %d in three", one, three)
	}
}

func TestBadInput(t *testing.T) {
	for want, change := range map[string]func(*problem){
		`subcluster "a" is listed twice`: func(p *problem) { p.subclusters[1].Name = "a" },
		"capacity -1":                    func(p *problem) { p.subclusters[1].Capacity = -1 },
		"folder /x is listed twice":      func(p *problem) { p.folders = append(p.folders, p.folders[0]) },
		`"x" is not a clean, absolute`:   func(p *problem) { p.folders[0].Path = "x" },
		`"/x/" is not a clean, absolute`: func(p *problem) { p.folders[0].Path = "/x/" },
		`unknown subcluster "c"`:         func(p *problem) { p.folders[0].Subcluster = "c" },
		"load NaN":                       func(p *problem) { p.folders[0].Load = math.NaN() },
		"load watermark is -1":           func(p *problem) { p.settings.LoadWatermark = -1 },
		"space watermark is 80":          func(p *problem) { p.settings.SpaceWatermark = 80 },
		"pruning thresholds":             func(p *problem) { p.settings.PruneBytes = -1 },
		"Moved:+Inf":                     func(p *problem) { p.settings.Weights.Moved = math.Inf(1) },
		"limited to -1s":                 func(p *problem) { p.settings.TimeLimit = -time.Second },
	} {
		p := pair(Folder{Path: "/x"}).with(change)
		if _, err := Solve(t.Context(), p.subclusters, p.folders, p.settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
