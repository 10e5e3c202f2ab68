package trace

import (
	"errors"
	"io/fs"
	"math"
	"testing"

	"github.com/fallow/fallow/internal/tenancy"
)

// series alternates between 0.1 and high each minute.
func series(name string, start, days int64, high float64) tenancy.Series {
	s := tenancy.Series{Tenant: name}
	for at := start; at < start+days*day; at += 120 {
		s.Samples = append(s.Samples, tenancy.Sample{Time: at, CPU: 0.1}, tenancy.Sample{Time: at + 60, CPU: high})
	}
	return s
}

func TestPrepare(t *testing.T) {
	const origin = 20000 * day
	all := []tenancy.Series{series("a", origin, 9, 0.1), series("b", origin, 9, 0.9), series("old", origin-300*day+3600, 9, 0.1), series("brief", origin, 2, 0.1)}
	for how, wantHigh := range map[Scaling]float64{Linear: 1, Root: 0.9694} {
		set, err := Prepare(all, 0.585, how)
		if err != nil {
			t.Fatal(err)
		}
		low, high := set.Tenants[1].Samples[0].CPU, set.Tenants[1].Samples[1].CPU
		if math.Abs((5*low+high)/6-0.585) > 1e-6 || math.Abs(high-wantHigh) > 1e-3 {
			t.Errorf("%s scaling gives %v and %v", how, low, high)
		}
		moved := set.Tenants[2].Samples[0].Time
		if set.Skipped != 1 || set.Begin != origin+past || moved%day != 3600 || max(moved-origin, origin-moved) > day {
			t.Errorf("skipped %d, began at %d, moved a series to %d", set.Skipped, set.Begin, moved)
		}
	}
	if all[2].Samples[0] != (tenancy.Sample{Time: origin - 300*day + 3600, CPU: 0.1}) {
		t.Error("the input has been changed")
	}
	if _, err := Prepare(all[3:], 0, Linear); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("with only a brief series: %v", err)
	}
}

func TestHistoryEndsWhereTheFutureBegins(t *testing.T) {
	set, err := Prepare([]tenancy.Series{series("a", 20000*day, 9, 0.5)}, 0, Linear)
	if err != nil {
		t.Fatal(err)
	}
	got := set.History(set.Begin + 60)[0].Samples
	if n := len(got); n != 7*720+1 || math.Abs(got[0].CPU-0.3) > 1e-9 || got[n-1] != (tenancy.Sample{Time: set.Begin, CPU: 0.1}) {
		t.Errorf("got %d samples, from %v to %v", n, got[0], got[n-1])
	}
}
