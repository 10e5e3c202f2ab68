package placement

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/fault"
)

func TestPlace(t *testing.T) {
	for _, c := range []struct {
		name    string
		nodes   []string
		request Request
		want    string // sorted nodes, or part of the error's text
		kind    error
	}{
		{"the one diverse set", []string{"a1 A a 1", "a2 A a 2", "b2 B b 2", "b3 B b 3", "c3 C c 3"},
			Request{Copies: 3}, "a1 b2 c3", nil},
		{"the writer yields to diversity", []string{"a1 A a 1", "a2 A a 2", "b2 B b 2"},
			Request{Copies: 2, Writer: "a2"}, "a1 b2", nil},
		{"a tenant that spans environments", []string{"x A a 1", "y B a 1", "z B b 1"},
			Request{Copies: 2}, "x z", nil},
		{"a tenant without an environment is its own", []string{"x - a 1", "y E b 1", "z E c 1", "w - d 1"},
			Request{Copies: 3, Have: []string{"y"}}, "w x", nil},
		{"too few nodes", []string{"a A a 1", "b B b 2 busy", "c C c 3"},
			Request{Copies: math.MaxInt, Writer: "elsewhere"}, "a c", nil},
		{"enough copies", []string{"a A a 1", "b B b 2"},
			Request{Copies: 2, Have: []string{"a", "gone"}}, "", nil},
		{"a busy node can make up for a full one", []string{"a A a 1", "a2 A a 1", "b B b 2 busy", "c C c 3 free=0"},
			Request{Copies: 2, Size: 10}, "a a2", nil},
		{"a write may reach the last 5%", []string{"a A a 1 free=60"}, Request{Copies: 1, Size: 10}, "a", nil},
		{"but not enter it", []string{"a A a 1 free=59", "b B b 1"}, Request{Copies: 2, Size: 10},
			`no space for 2 copies of 10 B: there is room for 1, and node "a" is full`, fault.ErrNoSpace},
		{"repair may", []string{"a A a 1 free=10"}, Request{Copies: 1, Size: 10, Repair: true}, "a", nil},
		{"a full environment", []string{"a A a 1", "a2 A a 2", "b B b 3"}, Request{Copies: 2, Full: []string{"b"}},
			`2 different environments: the nodes with room reach 1, and node "b" in environment "B" is full`, fault.ErrNoSpace},
		{"a full rack", []string{"a A a 1", "b B b 1", "b2 B b 2 free=0"}, Request{Copies: 2},
			`2 different racks: the nodes with room reach 1, and node "b2" in rack "2" is full`, fault.ErrNoSpace},
		{"repair accepts a narrow spread", []string{"a A a 1", "a2 A a 2", "b B b 3 free=0"},
			Request{Copies: 2, Size: 1, Have: []string{"a"}, Repair: true}, "a2", nil},
		{"nothing available", []string{"a A a 1 busy", "b B b 2"}, Request{Copies: 1, Avoid: []string{"b"}},
			"no node is available", fault.ErrUnavailable},
		{"no nodes", nil, Request{Copies: 1}, "no node is available", fault.ErrUnavailable},
		{"no copies", nil, Request{}, "0 copies", fs.ErrInvalid},
		{"a negative size", nil, Request{Copies: 1, Size: -1}, "-1 bytes", fs.ErrInvalid},
	} {
		t.Run(c.name, func(t *testing.T) {
			g := gridOf(c.nodes...)
			for seed := range uint64(20) {
				got, err := g.Place(c.request, seeded(seed))
				slices.Sort(got)
				if !errors.Is(err, c.kind) ||
					err == nil && strings.Join(got, " ") != c.want ||
					err != nil && !strings.Contains(err.Error(), c.want) {
					t.Fatalf("seed %d: got %v, %v; want %q, %v", seed, got, err, c.want, c.kind)
				}
			}
		})
	}
}

func TestEachRoundUsesEveryRowAndColumn(t *testing.T) {
	nodes, tenants := fleet(900, 45, 40)
	g, rng := New(nodes, tenants), seeded(1)
	check := func(names []string) {
		t.Helper()
		copies, _ := g.resolve(names)
		if k := len(names); g.spreadOf(copies) != (spread{levels: k, k, k}) {
			t.Fatalf("%v has spread %v", names, g.spreadOf(copies))
		}
		for round := range slices.Chunk(copies, 3) {
			for i, n := range round {
				if n.cell.crowding(round[:i]) > 0 {
					t.Fatalf("%v: %s repeats a row or column", names, n.Name)
				}
			}
		}
	}
	for i, writer := range nodes {
		copies := 3 + i%5
		got, err := g.Place(Request{Copies: copies, Writer: writer.Name}, rng)
		if err != nil || len(got) != copies || got[0] != writer.Name {
			t.Fatalf("%d copies from %s: %v, %v", copies, writer.Name, got, err)
		}
		check(got)

		repaired, err := g.Place(Request{Copies: 3, Have: got[1:3], Repair: true}, rng)
		if err != nil {
			t.Fatal(err)
		}
		check(append(repaired, got[1:3]...))

		if i%20 == 0 {
			searched, err := g.newPlan(Request{Copies: 3}, rng).search()
			if err != nil {
				t.Fatal(err)
			}
			check(namesOf(searched))
		}
	}
}

func TestLoadFollowsSpace(t *testing.T) {
	nodes, tenants := fleet(1800, 60, 60)
	g, rng := New(nodes, tenants), seeded(1)
	load := make(map[string]float64)
	const blocks = 60_000
	for range blocks {
		got, err := g.Place(Request{Copies: 3}, rng)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range got {
			load[name]++
		}
	}
	var space float64
	for _, n := range nodes {
		space += float64(n.Free)
	}
	// Group the nodes in two ways, so that chance evens out.
	got, want := make(map[any]float64), make(map[any]float64)
	for _, n := range nodes {
		for _, group := range []any{n.Free, n.Env} {
			got[group] += load[n.Name]
			want[group] += 3 * blocks * float64(n.Free) / space
		}
	}
	for group := range want {
		if math.Abs(got[group]/want[group]-1) > 0.1 {
			t.Errorf("group %v got %.0f copies, want about %.0f", group, got[group], want[group])
		}
	}
}

func TestSearchFollowsSpace(t *testing.T) {
	g, rng := gridOf("small A a 1 free=250", "large A a 1 free=750"), seeded(1)
	large := 0
	for range 2000 {
		got, err := g.newPlan(Request{Copies: 1}, rng).search()
		if err != nil {
			t.Fatal(err)
		}
		if got[0].Name == "large" {
			large++
		}
	}
	if large < 1400 || large > 1600 {
		t.Errorf("the node with 3/4 of the space got %d of 2000 copies", large)
	}
}

func BenchmarkPlace(b *testing.B) {
	for _, c := range []struct {
		name                string
		envs, racks, copies int
		repair              bool // with one environment full, which forces a search
	}{
		{"3 copies", 100, 100, 3, false},
		{"9 copies", 100, 100, 9, false},
		{"2 racks", 100, 2, 3, false},
		{"search", 3, 100, 3, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			nodes, tenants := fleet(4000, c.envs, c.racks)
			for i, n := range nodes {
				nodes[i].Available = i%7 != 0
				if c.repair && n.Env == "e0" {
					nodes[i].Free = 0
				}
			}
			g, rng := New(nodes, tenants), seeded(1)
			b.ReportAllocs()
			for b.Loop() {
				r := Request{Copies: c.copies, Size: 128 << 20, Writer: nodes[rng.IntN(len(nodes))].Name, Repair: c.repair}
				if _, err := g.Place(r, rng); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkNew(b *testing.B) {
	nodes, tenants := fleet(4000, 100, 100)
	for b.Loop() {
		New(nodes, tenants)
	}
}

// Few sets of these nodes suit both the grid and the racks.
func TestSmallClusterUsesEveryNode(t *testing.T) {
	peaks := []float64{14, 22, 56, 34, 26, 78, 58, 33, 75}
	var nodes []Node
	tenants := map[string]Tenant{}
	for i, peak := range peaks {
		name := fmt.Sprint("n", i)
		nodes = append(nodes, Node{Name: name, Tenant: name, Env: fmt.Sprint(i / 2), Rack: fmt.Sprint(i % 4), Capacity: 1000, Free: 1000, Available: true})
		tenants[name] = Tenant{Peak: peak}
	}
	g, rng, held := New(nodes, tenants), rand.New(rand.NewPCG(1, 2)), map[string]int{}
	const blocks = 3000
	for range blocks {
		names, err := g.Place(Request{Copies: 3, Size: 1}, rng)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range names {
			held[name]++
		}
	}
	fair := 3 * blocks / len(nodes)
	for _, n := range nodes {
		if held[n.Name] < fair/2 || held[n.Name] > fair*7/4 {
			t.Errorf("%s has %d copies, where %d would be fair", n.Name, held[n.Name], fair)
		}
	}
}
