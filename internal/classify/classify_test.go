package classify

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/tenancy"
)

func named(name string, s tenancy.Series) tenancy.Series {
	s.Tenant = name
	return s
}

func profileOf(s tenancy.Series) Profile { return Classify([]tenancy.Series{s}).Profiles[0] }

func near(a, b float64) bool { return math.Abs(a-b) < 0.005 }

func TestMeanAndPeak(t *testing.T) {
	// At 0.8 for a tenth of each day, and once at 1.
	s := sampled(func(h float64) float64 { return 0.2 + shift(21.6, 0.6)(math.Mod(h, 24)) }, 10*day, tenancy.Step)
	s.Samples[100].CPU = 1
	if p := profileOf(s); !near(p.Mean, 0.26) || !near(p.Peak, 0.8) || p.Period != day || p.Samples != 7200 || p.Provisional {
		t.Errorf("got %+v", p)
	}
}

func TestDenseSamplesDoNotOutweighSparseOnes(t *testing.T) {
	s := sampled(flat(0.6), 9*day, time.Hour)
	for _, live := range sampled(flat(0.1), day, time.Second).Samples {
		s.Samples = append(s.Samples, tenancy.Sample{Time: live.Time + 9*86400, CPU: live.CPU})
	}
	if p := profileOf(s); !near(p.Mean, 0.55) || !near(p.Peak, 0.6) {
		t.Errorf("got %+v; want mean 0.55 and peak 0.6", p)
	}
}

func TestLittleHistoryDoesNotLookIdle(t *testing.T) {
	r := Classify([]tenancy.Series{
		{Tenant: "none"},
		named("hour", sampled(flat(0), time.Hour, tenancy.Step)),
		named("day", sampled(flat(0), day, time.Hour)),
	})
	if p := r.Profiles[0]; p.Pattern != Constant || p.Peak != 0 || p.Provisional {
		t.Errorf("an idle day: %+v", p)
	}
	if p := r.Profiles[1]; p.Pattern != Unpredictable || p.Mean != 0 || p.Peak < 0.9 || !p.Provisional || p.Class == NoHistory {
		t.Errorf("an idle hour: %+v", p)
	}
	want := Class{Name: NoHistory, Pattern: Unpredictable, Mean: 0.5, Peak: 1, Tenants: []string{"none"}}
	if got := r.Classes[len(r.Classes)-1]; !reflect.DeepEqual(got, want) {
		t.Errorf("no history: %+v", got)
	}
}

func TestOnlyRecentSamplesCount(t *testing.T) {
	s := sampled(sum(flat(0.9), shift(10*24, -0.7)), 40*day, time.Hour)
	want := profileOf(s)
	if want.Pattern != Constant || !near(want.Peak, 0.2) || want.Samples != 720 {
		t.Errorf("got %+v; want the last 30 days, at 0.2", want)
	}
	s.Samples = slices.Concat([]tenancy.Sample{{Time: math.MinInt64, CPU: 1}}, s.Samples, []tenancy.Sample{{Time: math.MaxInt64, CPU: 1}})
	if got := profileOf(s); got != want {
		t.Errorf("with stray times: %+v; want %+v", got, want)
	}
}

func TestMissingDays(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	s := sampled(noisy(r, 0.4, sine(r, 24, 0.2)), 12*day, 15*time.Second)
	s.Samples = slices.DeleteFunc(s.Samples, func(x tenancy.Sample) bool {
		return slices.Contains([]int64{1, 2, 5, 7, 8, 9}, (x.Time-epoch)/86400)
	})
	if p := profileOf(s); p.Period != day || math.Abs(p.Mean-0.4) > 0.01 {
		t.Errorf("got %+v; want a daily cycle about 0.4", p)
	}
}

func TestClasses(t *testing.T) {
	var series []tenancy.Series
	for name, level := range map[string]float64{"a": 0.8, "b": 0.1, "c": 0.12, "d": 0.45, "e": 0.84} {
		series = append(series, named(name, sampled(flat(level), 2*day, time.Hour)))
	}
	var got []string
	for _, c := range Classify(series).Classes {
		got = append(got, fmt.Sprintf("%s %.2f %.2f %v", c.Name, c.Mean, c.Peak, c.Tenants))
	}
	want := []string{"constant-1 0.11 0.12 [b c]", "constant-2 0.45 0.45 [d]", "constant-3 0.82 0.84 [a e]"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q; want %q", got, want)
	}
}

func TestClassesAreBounded(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	var all group
	for range 500 {
		all = append(all, &Profile{Mean: r.Float64(), Peak: r.Float64()})
	}
	if n := len(cluster(all)); n != maxClasses {
		t.Errorf("scattered tenants fell into %d classes; want %d", n, maxClasses)
	}
}

func TestAnyHistoryGivesAConsistentResult(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		series := make([]tenancy.Series, rapid.IntRange(0, 4).Draw(t, "tenants"))
		for i := range series {
			series[i].Tenant = fmt.Sprint(i)
			at := rapid.Int64Range(-epoch, epoch).Draw(t, "start")
			for range rapid.IntRange(0, 120).Draw(t, "samples") {
				at += rapid.SampledFrom([]int64{3600, 7200, 3600, 7200, 1, 300, 86400}).Draw(t, "step")
				series[i].Samples = append(series[i].Samples, tenancy.Sample{Time: at, CPU: rapid.Float64Range(0, 1).Draw(t, "cpu")})
			}
		}
		r := Classify(series)
		members := 0
		for _, c := range r.Classes {
			members += len(c.Tenants)
		}
		if members != len(series) {
			t.Fatalf("%d tenants, but %d in classes", len(series), members)
		}
		for _, p := range r.Profiles {
			c := r.Classes[slices.IndexFunc(r.Classes, func(c Class) bool { return c.Name == p.Class })]
			if !slices.Contains(c.Tenants, p.Tenant) || c.Pattern != p.Pattern || (p.Period > 0) != (p.Pattern == Periodic) ||
				!slices.IsSorted([]float64{0, p.Mean, p.Peak, c.Peak, 1}) {
				t.Fatalf("%+v in %+v", p, c)
			}
		}
		slices.Reverse(series)
		if again := Classify(series); !reflect.DeepEqual(again, r) {
			t.Fatalf("in reverse order: %+v; want %+v", again, r)
		}
	})
}
