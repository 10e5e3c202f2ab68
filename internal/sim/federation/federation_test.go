package federation

import (
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
)

func modelled(t *testing.T, nodes, tenants int) fleet.Fleet {
	t.Helper()
	f, err := fleet.Shape{Nodes: nodes, Adjacent: 10}.Modelled(tenants, fleet.Random(1, "fleet"))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestResizing(t *testing.T) {
	f, names := modelled(t, 20_000, 2000), subclusterNames(5)
	for _, p := range policies(f, 1) {
		a := p.describe(f, divide(names, p.assign(names)), "new")
		// Cutting a line into N+1 equal runs in place of N moves half of it.
		add, within := 0.5, 0.02
		if p.name == "hashed-rack" {
			add, within = 1.0/6, 0.3/6
			if largest := float64(a.MostNodes) / float64(len(f)); a.MovedOnRemove != largest {
				t.Errorf("removing %v of the nodes moves %v", largest, a.MovedOnRemove)
			}
		}
		if math.Abs(a.MovedOnAdd-add) > within {
			t.Errorf("%s: adding moves %v, want about %v", p.name, a.MovedOnAdd, add)
		}
		if whole := p.name == "hashed-rack" || p.name == "random-rack"; whole != (a.SplitRacks == 0) {
			t.Errorf("%s splits %d racks", p.name, a.SplitRacks)
		}
	}
}

// A subcluster of one environment loses all to a redeployment, and is out of
// reach whenever that is busy. Mixed subclusters of the same nodes are not.
func TestBlocksStayInTheirSubcluster(t *testing.T) {
	f, err := fleet.Shape{Nodes: 240, Adjacent: 1}.Even([]string{"etl", "mail", "search", "web"}, fleet.Random(1, "fleet"))
	if err != nil {
		t.Fatal(err)
	}
	const day = 24 * 60 * 60
	var series []tenancy.Series
	for i, env := range f.Envs() {
		s := tenancy.Series{Tenant: env.Name}
		for at := int64(0); at <= 8*day; at += day / 4 { // each is busy for its quarter of the day
			s.Samples = append(s.Samples, tenancy.Sample{Time: at, CPU: map[bool]float64{true: 0.9}[at/(day/4)%4 == int64(i)]})
		}
		series = append(series, s)
	}
	c := Config{Blocks: 2400, Days: 365, RepairRate: 30, DeadAfter: 10 * time.Minute, Reserve: 0.33, Seed: 1}
	if c.Traces, err = trace.Prepare(series, 0, trace.Linear); err != nil {
		t.Fatal(err)
	}
	names := subclusterNames(4)
	all := policies(f, 1)
	report := &Report{Assignments: make([]Assignment, 2)}
	if err := c.store(t.Context(), f, []division{divide(names, all[0].assign(names)), divide(names, all[1].assign(names))}, report); err != nil {
		t.Fatal(err)
	}
	apart, mixed := report.Assignments[0].Storage, report.Assignments[1].Storage
	if apart.Refused != 0 || apart.Lost < 100 || *apart.FailedReads != 0.25 {
		t.Errorf("by environment: %+v, and %v of reads failed", apart, *apart.FailedReads)
	}
	if mixed.Refused != 0 || mixed.Lost != 0 || *mixed.FailedReads != 0 {
		t.Errorf("by server: %+v, and %v of reads failed", mixed, *mixed.FailedReads)
	}
}

func TestScale(t *testing.T) {
	values := []float64{100, 10, 2, 1}
	if scale(values, 26, 10); !slices.Equal(values, []float64{10, 10, 4, 2}) {
		t.Errorf("got %v", values)
	}
}

func TestNamespaceHasItsMeans(t *testing.T) {
	f, names := modelled(t, 4000, 400), subclusterNames(5)
	d := divide(names, policies(f, 1)[3].assign(names))
	for _, w := range []Workload{{Folders: 10, Depth: 3, Skew: 5}, {Folders: 200, Depth: 1, Skew: 1, Coupling: 1}, {Folders: 200, Depth: 3}} {
		ns, load := w.namespace(d, fleet.Random(1, "namespace")), 0.0
		for _, sub := range ns.subclusters {
			if load += sub.Load; sub.Used > sub.Capacity {
				t.Errorf("%+v overfills %+v", w, sub)
			}
		}
		if len(ns.folders) != w.Folders || math.Abs(load-5*meanLoad) > 1 || math.Abs(float64(ns.bytes)/4000-bytesPerNode) > 1 {
			t.Errorf("%+v: %d folders, %v calls a second, %d bytes", w, len(ns.folders), load, ns.bytes)
		}
	}
}

func TestMILPMovesFarLessThanGreedy(t *testing.T) {
	if os.Getenv("FALLOW_LONG_TESTS") == "" || testing.Short() {
		t.Skip("it needs FALLOW_LONG_TESTS")
	}
	f, names := modelled(t, 40_000, 4000), subclusterNames(10)
	c := Config{Workload: Workload{Folders: 200, Depth: 3, Skew: 1}, Trials: 15, Seed: 1}
	got, err := c.trials(t.Context(), divide(names, policies(f, 1)[3].assign(names)))
	if err != nil {
		t.Fatal(err)
	}
	if got.Stressed == 0 || got.MILPMet != got.Stressed || got.MedianRatio < 3.5 {
		t.Errorf("%+v", got)
	}
}
