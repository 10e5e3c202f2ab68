package schedule

import (
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy/synthetic"
)

func madeUp(t *testing.T) Config {
	set, err := trace.Prepare(synthetic.History(7, time.Unix(1_800_000_000, 0), 9), 0.3, trace.Linear)
	if err != nil {
		t.Fatal(err)
	}
	return Config{Traces: set, Nodes: 24, Load: 0.6, Widest: 0.05, Span: day, Policies: Policies, Seed: 1}
}

func simulate(t testing.TB, cfg Config) *Report {
	r, err := Run(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestPoliciesDoTheSameWork(t *testing.T) {
	cfg := madeUp(t)
	r := simulate(t, cfg)
	base := r.Policies["current"]
	for name, x := range r.Policies {
		if x.Tasks != base.Tasks || math.Abs(x.UsefulCoreSeconds/base.UsefulCoreSeconds-1) > 1e-9 || x.Unfinished > 0 {
			t.Errorf("%s did %+v, and current %+v", name, x, base)
		}
		if (x.Kills == 0) != (name == Oracle) || (x.WastedCoreSeconds == 0) != (name == Oracle) {
			t.Errorf("%s killed %d tasks and wasted %v", name, x.Kills, x.WastedCoreSeconds)
		}
		if name != Oracle && name != "forecast" && x.Kills <= r.Policies["forecast"].Kills {
			t.Errorf("%s killed %d tasks, and forecast %d", name, x.Kills, r.Policies["forecast"].Kills)
		}
	}
	if load := base.UsefulCoreSeconds / (r.FreeCores * day.Seconds()); math.Abs(load-cfg.Load) > 0.1 {
		t.Errorf("jobs took %.2f of the free cores", load)
	}
}

func TestCloseEarly(t *testing.T) {
	cfg := madeUp(t)
	cfg.Span, cfg.Policies = 6*time.Hour, []string{"current", "forecast", Oracle}
	var err error
	if cfg.Shapes, err = ReadShapes(strings.NewReader("job,stage,parents,instances,duration\nj,scan,,4,1000\n"), "f"); err != nil {
		t.Fatal(err)
	}
	killing := simulate(t, cfg)
	cfg.CloseEarly = true
	for name, x := range simulate(t, cfg).Policies {
		base := killing.Policies[name]
		if x.Tasks != base.Tasks || math.Abs(x.UsefulCoreSeconds/base.UsefulCoreSeconds-1) > 1e-9 || base.Closes != nil {
			t.Errorf("%s did %+v, and without closing %+v", name, x, base)
		}
		if stints := float64(*x.Closes + x.Tasks); x.UsefulCoreSeconds > stints*closeAfter.Seconds() {
			t.Errorf("%s did %v s of work in %v stints", name, x.UsefulCoreSeconds, stints)
		}
		lost := x.WastedCoreSeconds - float64(*x.Closes)*closeCost.Seconds()
		if kills := float64(x.Kills); lost < kills*closeGrace.Seconds()-1e-3 || lost > kills*(closeAfter+closeGrace).Seconds()+1e-3 {
			t.Errorf("%s lost %v s to %d kills", name, lost, x.Kills)
		}
		if name == "current" && x.Kills*4 >= base.Kills || name == Oracle && x.Kills > 0 {
			t.Errorf("%s killed %d tasks, and without closing %d", name, x.Kills, base.Kills)
		}
	}

	// Only the brief first stage is streamed.
	if cfg.Shapes, err = ReadShapes(strings.NewReader("job,stage,parents,instances,duration\nj,a,,1,1\nj,b,a,4,1000\n"), "f"); err != nil {
		t.Fatal(err)
	}
	if x := simulate(t, cfg).Policies["current"]; *x.Closes > 0 || x.Kills == 0 {
		t.Errorf("a later stage was closed %d times and killed %d", *x.Closes, x.Kills)
	}
}

// If a policy saw the future, then changing what lies beyond the last job's end
// would change its outcome.
func TestOutcomeDependsOnlyOnThePast(t *testing.T) {
	cfg := madeUp(t)
	cfg.Span, cfg.Load, cfg.Policies = 3*time.Hour, 0.3, Policies[:len(Policies)-1]
	before := simulate(t, cfg)
	for _, s := range cfg.Traces.Tenants {
		for i := trace.Index(s.Samples, cfg.Traces.Begin+12*3600); i < len(s.Samples); i++ {
			s.Samples[i].CPU = float64(i % 2)
		}
	}
	if after := simulate(t, cfg); !reflect.DeepEqual(before, after) {
		t.Errorf("first %+v, then %+v", before, after)
	}
	if cfg.Seed++; reflect.DeepEqual(before, simulate(t, cfg)) {
		t.Error("the seed makes no difference")
	}
}

func TestReadShapes(t *testing.T) {
	const header = "job,stage,parents,instances,duration,cores,mem\n"
	shapes, err := ReadShapes(strings.NewReader("My jobs\n\nJob;Stage;Parents;Instances;Duration (s);Cores\r\nj;r;m n;2;0;0,5\r\nj;m;;10.0;30;\r\nj;n;m;1;5;2\r\n"), "f")
	if err != nil {
		t.Fatal(err)
	}
	if s := shapes[0]; len(shapes) != 1 || !slices.Equal(s.Stages[2].Needs, []int{0, 1}) || s.coreSeconds() != 10*30+2*5+0.5 {
		t.Errorf("got %+v", shapes)
	}
	for text, want := range map[string]string{
		"job,stage\n":                       "f:1: no header with the columns job, stage, parents",
		header:                              "f: there are no jobs",
		header + "j,a,b,1,1\n":              `f:2: job "j" has no stage "b"`,
		header + "j,a,b,1,1\nj,b,a,1,1\n":   `f:2: stage "a" of job "j" depends on itself`,
		header + "j,a,,1,1\n\nj,a,,1,1\n":   `f:4: stage "a" of job "j" is also on line 2`,
		header + "j,a,,\"1,200\",1\n":       `f:2: instances is "1,200"`,
		header + "j,a,,1,1,100\n":           `f:2: cores is "100"; write a plain number from 0.001 to 8`,
		header + "j,a,,1,1\nTotal,9,,1,1\n": `f:3: "Total" looks like a row of totals`,
		header + "j,a,,1\n":                 `f:2: duration is ""`,
	} {
		if _, err := ReadShapes(strings.NewReader(text), "f"); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}
