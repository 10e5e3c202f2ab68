package durability

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/outage"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

func config(nodes, blocks, days int) Config {
	return Config{
		Shape: fleet.Shape{Nodes: nodes, Adjacent: 10}, Tenants: max(nodes/10, 60),
		Blocks: blocks, Days: days, RepairRate: 30, DeadAfter: 10 * time.Minute, Seed: 1,
	}
}

func wipe(node int32, down, up time.Duration) outage.Outage {
	return outage.Outage{Node: node, Down: down * time.Minute, Up: up * time.Minute}
}

// Ten blocks lie on nodes 0, 1 and 2 of eight. A node sends one in two minutes.
func TestRepairRacesWipes(t *testing.T) {
	const late = 1000
	for _, c := range []struct {
		name          string
		rate          int
		outages       []outage.Outage
		lost, rebuilt int
	}{
		{"one node", 30, []outage.Outage{wipe(0, 0, late)}, 0, 10},
		{"two nodes", 30, []outage.Outage{wipe(0, 0, late), wipe(1, 0, late)}, 0, 20},
		{"no repair", 0, []outage.Outage{wipe(0, 0, 5), wipe(1, 100, 105), wipe(2, 200, 205)}, 10, 0},
		{"the third before the loss is noticed", 30, []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 9, late)}, 10, 0},
		{"the third after three rounds", 30, []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 17, late)}, 7, 3 * 3},
		{"at twice the rate", 60, []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 17, late)}, 4, 6 * 3},
		{"at half the rate", 15, []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 19, late)}, 8, 2 * 3},
		{"nowhere to go at first", 30, []outage.Outage{
			wipe(0, 0, 20), wipe(3, 0, late), wipe(4, 0, late), wipe(5, 0, late), wipe(6, 0, late), wipe(7, 0, late), wipe(1, 40, late), wipe(2, 40, late),
		}, 0, 10},
		{"a return shows the loss early", 30, []outage.Outage{wipe(0, 0, 2), wipe(1, 0, 2), wipe(2, 5, late)}, 9, 3},
	} {
		for _, policy := range []fleet.Policy{fleet.Stock, fleet.Fallow} {
			cluster := smallCluster(t, fleet.Scheme{Policy: policy, Replicas: 3}, 10)
			for id := range int32(10) {
				cluster.add(id, []int32{0, 1, 2})
			}
			err := cluster.replay(t.Context(), timeline(c.outages, 10*time.Minute), c.rate)
			if err != nil || cluster.Lost != c.lost || cluster.Rebuilt != c.rebuilt {
				t.Errorf("%s: %+v, %v; want %d lost and %d rebuilt", c.name, cluster.Result, err, c.lost, c.rebuilt)
			}
		}
	}
}

// Ten blocks coded 2+2 lie on nodes 0 to 3.
func TestRebuildingShardsRacesWipes(t *testing.T) {
	const late = 1000
	for _, c := range []struct {
		name          string
		outages       []outage.Outage
		lost, rebuilt int
	}{
		{"as many as the parity", []outage.Outage{wipe(0, 0, late), wipe(1, 0, late)}, 0, 20},
		{"one more", []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 0, late)}, 10, 0},
		{"one more, not yet noticed", []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 9, late)}, 10, 0},
		{"one more after two rounds", []outage.Outage{wipe(0, 0, late), wipe(1, 0, late), wipe(2, 15, late)}, 6, 4 * 3},
	} {
		for _, policy := range []fleet.Policy{fleet.Stock, fleet.Fallow} {
			cluster := smallCluster(t, fleet.Scheme{Policy: policy, Coding: fleet.Coding{Data: 2, Parity: 2}}, 10)
			for id := range int32(10) {
				cluster.add(id, []int32{0, 1, 2, 3})
			}
			err := cluster.replay(t.Context(), timeline(c.outages, 10*time.Minute), 30)
			if err != nil || cluster.Lost != c.lost || cluster.Rebuilt != c.rebuilt {
				t.Errorf("%s: %+v, %v; want %d lost and %d rebuilt", c.name, cluster.Result, err, c.lost, c.rebuilt)
			}
		}
	}
}

func smallCluster(t *testing.T, scheme fleet.Scheme, blocks int) *cluster {
	f, err := fleet.Shape{Nodes: 8, Adjacent: 1}.Even(strings.Split("abcdefgh", ""), fleet.Random(1, ""))
	if err != nil {
		t.Fatal(err)
	}
	store, err := fleet.NewStore(f, scheme, blocks, 1)
	if err != nil {
		t.Fatal(err)
	}
	return newCluster(f, store, blocks, Config{}.habits(f))
}

func TestLastCopyGoesFirst(t *testing.T) {
	c := smallCluster(t, fleet.Scheme{Policy: fleet.Stock, Replicas: 3}, 2)
	c.add(0, []int32{0, 1, 2})
	c.add(1, []int32{0, 1, 3})
	for _, n := range []int32{1, 3} {
		c.wipe(n)
		c.notice(n)
	}
	if id, ok := c.next(0); !ok || id != 1 {
		t.Errorf("block %d goes first (%v), want 1", id, ok)
	}
}

func TestRatesAreLearntWhenNoticed(t *testing.T) {
	c := smallCluster(t, fleet.Scheme{Policy: fleet.Fallow, Replicas: 3}, 1)
	tenant := c.tenants[c.tenantOf[5]].Name
	c.wipe(5)
	before := c.habits[tenant].ReimageRate
	c.notice(5)
	if after := c.habits[tenant].ReimageRate; before != 0 || after != 1 {
		t.Errorf("the rate went from %g to %g, want 0 to 1", before, after)
	}
}

func TestPlacementByTenantsLosesLess(t *testing.T) {
	c := config(400, 20_000, 30)
	report, err := Run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	if r := report.Results; r[0].Lost == 0 || 100*r[1].Lost > r[0].Lost || r[2].Lost > r[0].Lost || r[3].Lost > 0 {
		t.Errorf("%+v", r)
	}
	if again, _ := Run(t.Context(), c); !reflect.DeepEqual(report, again) {
		t.Errorf("one seed gave %+v and %+v", report, again)
	}
}

func TestWipingEveryNodeLosesEveryBlock(t *testing.T) {
	c, text := config(60, 500, 1), "time,server,event\n"
	for i := range c.Nodes {
		text += "1700000000," + strings.Repeat("n", i+1) + ",down\n"
	}
	c.Codings = []fleet.Coding{{Data: 6, Parity: 3}, {Data: 2}}
	var err error
	if c.Faults, err = outage.ReadLog(strings.NewReader(text), "log", historyfile.Options{}); err != nil {
		t.Fatal(err)
	}
	report, err := Run(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range report.Results {
		if r.Lost != c.Blocks {
			t.Errorf("%+v, want %d lost", r, c.Blocks)
		}
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, config(100, 100, 1)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func BenchmarkMonth(b *testing.B) {
	for b.Loop() {
		if _, err := Run(b.Context(), config(4000, 4_000_000, 30)); err != nil {
			b.Fatal(err)
		}
	}
}
