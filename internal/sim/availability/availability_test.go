package availability

import (
	"fmt"
	"testing"

	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
)

const hour, week = 3600, 7 * 24

// simulate runs nine days of 18 tenants, and returns their level.
func simulate(t *testing.T, busy func(tenant, hour int) bool) (*Report, Level) {
	t.Helper()
	series := make([]tenancy.Series, 18)
	for i := range series {
		series[i].Tenant = fmt.Sprint("t", i)
		for h := range week + 48 + 1 {
			s := tenancy.Sample{Time: int64(h * hour), CPU: 0.1}
			if busy(i, h) {
				s.CPU = 0.68
			}
			series[i].Samples = append(series[i].Samples, s)
		}
	}
	report, err := Run(t.Context(), series, Config{
		Shape: fleet.Shape{Nodes: 360, Adjacent: 10}, Blocks: 3000, Reserve: 0.33,
		Means: []float64{0}, Scalings: []trace.Scaling{trace.Linear}, Seed: 1,
		Codings: []fleet.Coding{{Data: 2, Parity: 4}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return report, report.Levels[0]
}

func TestAllBusyAtOnce(t *testing.T) {
	report, level := simulate(t, func(_, h int) bool { return h < week || h%24 < 6 })
	for _, r := range level.Results {
		if report.Reads != 3000*48*30 || r.Failed != report.Reads/4 || r.Share != 0.25 {
			t.Errorf("%+v of %d reads, want a quarter", r, report.Reads)
		}
	}
}

func TestCalmThirdKeepsBlocksReadable(t *testing.T) {
	_, level := simulate(t, func(i, h int) bool { return i >= 6 && h%24 < 6 })
	for _, r := range level.Results {
		if (r.Failed == 0) != (r.Policy == fleet.Fallow) {
			t.Errorf("%+v", r)
		}
	}
}

func TestTallyCountsEverySubset(t *testing.T) {
	// Step s is in the sets whose bits it has.
	sets := make([]moments, 7)
	for i := range sets {
		sets[i] = newMoments(128)
		for s := range 128 {
			sets[i][s/64] |= uint64(s>>i&1) << (s % 64)
		}
	}
	for i, want := range []int{127, 120, 99, 64, 29, 8, 1} {
		tally := newTally(i+1, 128)
		for range 2 {
			if got := tally.reached(sets).count(); got != want {
				t.Errorf("%d steps are in at least %d sets, want %d", got, i+1, want)
			}
		}
	}
}

// A third stay calm, as above, but history does not say which.
func TestFutureIsNotSeen(t *testing.T) {
	_, level := simulate(t, func(i, h int) bool { return i%6 >= 2 && h >= week })
	if r := level.Results[1]; r.Policy != fleet.Fallow || r.Share < 0.1 {
		t.Errorf("%+v", r)
	}
}
