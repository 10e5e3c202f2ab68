package fleet

import (
	"errors"
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/fault"
)

func modelled(t *testing.T, s Shape, tenants int) Fleet {
	t.Helper()
	f, err := s.Modelled(tenants, Random(1, "fleet"))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func schemes(t *testing.T, f Fleet, codings ...Coding) []Scheme {
	t.Helper()
	all, err := f.Schemes(codings)
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func TestShape(t *testing.T) {
	for adjacent, alike := range map[int][2]float64{1: {0, 0.05}, 10: {0.8, 0.9}} {
		f := modelled(t, Shape{4000, adjacent}, 400)
		if len(f) != 4000 || len(f.Tenants()) != 400 || len(f.Racks()) != 100 {
			t.Errorf("%d nodes, %d tenants, %d racks", len(f), len(f.Tenants()), len(f.Racks()))
		}
		var share float64
		for i, n := range f[1:] {
			if n.Env == f[i].Env {
				share += 1.0 / 4000
			}
		}
		if share < alike[0] || share > alike[1] {
			t.Errorf("with %d adjacent, %.2f of neighbours share an environment", adjacent, share)
		}
	}
}

func fill(t *testing.T, f Fleet, scheme Scheme, check func(s *Store, nodes []int32)) {
	t.Helper()
	s, err := NewStore(f, scheme, 5000, 1)
	if err == nil {
		err = s.Fill(t.Context(), nil, func(_ int32, nodes []int32) { check(s, nodes) })
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestStockFollowsRacks(t *testing.T) {
	f := modelled(t, Shape{200, 10}, 60)
	racks := func(nodes ...int32) (names []string) {
		for _, n := range nodes {
			names = append(names, f[n].Rack)
		}
		return names
	}
	besideFirst := 0
	fill(t, f, Scheme{Policy: Stock, Replicas: 4}, func(s *Store, nodes []int32) {
		r := racks(nodes...)
		if r[0] == r[1] || r[1] != r[2] || r[3] == r[1] || len(slices.Compact(slices.Sorted(slices.Values(nodes)))) != 4 {
			t.Fatalf("nodes %v in racks %v", nodes, r)
		}
		if r[3] == r[0] {
			besideFirst++
		}
		if n, ok := s.placer.repair(nodes[1:3], nodes[1]); !ok || f[n].Rack == r[1] {
			t.Fatalf("two copies in %s were joined by a third", r[1])
		}
		if n, ok := s.placer.repair(nodes[:2], nodes[0]); !ok || f[n].Rack != r[0] {
			t.Fatalf("a copy sent from %s went to %s", r[0], f[n].Rack)
		}
	})
	if besideFirst < 1100 || besideFirst > 1400 {
		t.Errorf("%d of 5000 fourth copies joined the first, want one in four", besideFirst)
	}
}

func TestStockSpreadsShardsOverRacks(t *testing.T) {
	for racks, most := range map[int]int{3: 3, 4: 3, 5: 2, 20: 1} {
		f := modelled(t, Shape{racks * RackSize, 10}, 60)
		fill(t, f, Scheme{Policy: Stock, Coding: Coding{6, 3}}, func(_ *Store, nodes []int32) {
			held := map[string]int{}
			for _, n := range nodes {
				if held[f[n].Rack]++; held[f[n].Rack] > most {
					t.Fatalf("%d racks: %v", racks, held)
				}
			}
			if len(nodes) != 9 || len(held) != min(racks, 9) {
				t.Fatalf("%d racks: %v", racks, held)
			}
		})
	}
}

func TestSchemesHaveTheSameWriters(t *testing.T) {
	f := modelled(t, Shape{400, 10}, 100)
	var first []int32
	for _, scheme := range schemes(t, f, Coding{3, 2}) {
		var writers []int32
		fill(t, f, scheme, func(_ *Store, nodes []int32) { writers = append(writers, nodes[0]) })
		if first == nil {
			first = writers
		}
		if !slices.Equal(first[:1000], writers[:1000]) { // later, a writer may be full
			t.Errorf("%v has other writers", scheme)
		}
	}
}

func TestRepairFindsOutWhoIsAway(t *testing.T) {
	f := modelled(t, Shape{8, 1}, 8)
	for _, scheme := range schemes(t, f, Coding{1, 2}) {
		s, err := NewStore(f, scheme, 1, 1)
		if err != nil {
			t.Fatal(err)
		}
		s.Survey(nil)
		for n := range int32(6) {
			s.Wipe(n)
		}
		for range s.room {
			if n, ok := s.Repair([]int32{7}, 7); !ok || n != 6 {
				t.Fatalf("%v: got node %d, %v; want 6", scheme, n, ok)
			}
		}
		if n, ok := s.Repair([]int32{7}, 7); ok {
			t.Errorf("%v: node %d took a copy, though all are away or full", scheme, n)
		}
	}
}

func TestLopsidedFleetIsRefused(t *testing.T) {
	f := modelled(t, Shape{40, 1}, 40)
	for i := range f {
		f[i].Env = []string{"a", "b", "c"}[min(i, 2)]
	}
	s, err := NewStore(f, Scheme{Policy: Fallow, Replicas: 3}, 1000, 1)
	if err == nil {
		err = s.Fill(t.Context(), nil, func(int32, []int32) {})
	}
	if !errors.Is(err, fault.ErrNoSpace) {
		t.Errorf("got %v", err)
	}
}
