package placement

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
)

// busyFrom returns the days, from first on, of a tenant that is busy in the
// given hours of each.
func busyFrom(first, days float64, hours ...int64) classify.Busy {
	var samples []tenancy.Sample
	for t := int64(first * 86400); t <= int64((first+days)*86400); t += 120 {
		s := tenancy.Sample{Time: t, CPU: 0.2}
		if slices.Contains(hours, t/3600%24) {
			s.CPU = 0.9
		}
		samples = append(samples, s)
	}
	return classify.BusyOf(samples)
}

func TestBusy(t *testing.T) {
	for _, c := range []struct {
		name string
		busy classify.Busy
		calm float64
	}{
		{"no history", classify.BusyOf(nil), 0},
		{"six calm hours", busyFrom(0, 0.25), 0.25},
		{"a calm week", busyFrom(0, 7), 1},
		{"three hours a day", busyFrom(0, 7, 1, 2, 3), 21.0 / 24},
	} {
		if math.Abs(c.busy.Calm()-c.calm) > 0.001 {
			t.Errorf("%s: calm for %g, want %g", c.name, c.busy.Calm(), c.calm)
		}
	}

	// These share an hour on each of two days, across the end of the ring.
	nodes := []*node{{busy: busyFrom(24, 7, 1, 2)}, {busy: busyFrom(29, 5, 2, 3)}}
	if got := busyTogether(nodes); got != 2*6 {
		t.Errorf("busy together in %d slots, want 12", got)
	}
	if got := busyTogether(append(nodes, &node{busy: busyFrom(24, 7)})); got != 0 {
		t.Errorf("busy together with a calm tenant in %d slots", got)
	}
}

func gridOfTenants(count int, tenant func(i int) Tenant) *Grid {
	var nodes []Node
	tenants := map[string]Tenant{}
	for i := range count {
		name := fmt.Sprint(i)
		nodes = append(nodes, Node{Name: name, Tenant: name, Rack: name, Capacity: 100, Free: 100, Available: true})
		tenants[name] = tenant(i)
	}
	return New(nodes, tenants)
}

func TestTimeBusyOutranksPeak(t *testing.T) {
	hours := []int64{1, 2, 3, 4, 5, 6, 7, 8, 9}
	g := gridOfTenants(9, func(i int) Tenant { return Tenant{Peak: 1 - float64(i)/100, Busy: busyFrom(0, 2, hours[:i]...)} })
	for i, n := range g.nodes {
		if want := (Cell{i % 3, i / 3}); n.cell != want {
			t.Errorf("the tenant that is busy for %d hours is in cell %v, want %v", i, n.cell, want)
		}
	}
}

// Half the tenants are busy by day and half by night, so a quarter of the sets
// that suit the grid are busy all at once.
func TestCopiesTakeTurnsBeingBusy(t *testing.T) {
	g := gridOfTenants(90, func(i int) Tenant { return Tenant{Busy: busyFrom(0, 2, int64(2+i%2*12))} })
	rng, together := seeded(1), 0
	for range 1000 {
		names, err := g.Place(Request{Copies: 3}, rng)
		if err != nil {
			t.Fatal(err)
		}
		if copies, _ := g.resolve(names); busyTogether(copies) > 0 {
			together++
		}
	}
	if together > 20 {
		t.Errorf("%d of 1000 blocks are on nodes that are busy together", together)
	}
}
