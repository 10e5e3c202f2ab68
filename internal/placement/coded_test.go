package placement

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/fault"
)

// tallies counts the named nodes in each environment, tenant and rack.
func (m model) tallies(names []string) [levels]map[string]int {
	tallies := [levels]map[string]int{{}, {}, {}}
	for _, name := range names {
		for level, domain := range []string{m[name].Env, m[name].Tenant, m[name].Rack} {
			tallies[level][domain]++
		}
	}
	return tallies
}

// flaws is least for the best set of shards: how far each level exceeds parity,
// and then how uneven each is.
func (m model) flaws(names []string, parity int) []int {
	flaws := make([]int, 2*levels)
	for level, tally := range m.tallies(names) {
		for _, held := range tally {
			over := max(held-parity, 0)
			flaws[level] += over * (over + 1)
			flaws[levels+level] += held * held
		}
	}
	return flaws
}

// leastFlaws tries have with every count of from, of which there must be enough.
func (m model) leastFlaws(have, from []string, count, parity int) []int {
	if count == 0 || count == len(from) {
		return m.flaws(slices.Concat(have, from[:count]), parity)
	}
	return slices.MinFunc([][]int{
		m.leastFlaws(have, from[1:], count, parity),
		m.leastFlaws(slices.Concat(have, from[:1]), from[1:], count-1, parity),
	}, slices.Compare)
}

// drawCoded draws a model with enough nodes for domains to hold several shards.
func drawCoded(t *rapid.T) (m model, names []string, parity int, g *Grid) {
	m, rng := model{}, seeded(rapid.Uint64().Draw(t, "cluster"))
	envs, racks := 1+rng.IntN(4), 1+rng.IntN(4)
	var nodes []Node
	for i := range 6 + rng.IntN(6) {
		env := fmt.Sprint("e", rng.IntN(envs))
		n := Node{
			Name: fmt.Sprint("n", i), Env: env, Tenant: fmt.Sprint(env, "t", rng.IntN(2)), Rack: fmt.Sprint("r", rng.IntN(racks)),
			Capacity: 1000, Free: 60 + rng.Int64N(900), Available: i < 6 || rng.IntN(4) > 0, Queue: float64(rng.IntN(5) / 4 * 50),
		}
		m[n.Name], nodes, names = n, append(nodes, n), append(names, n.Name)
	}
	parity = rng.IntN(4)
	return m, rapid.Permutation(names).Draw(t, "order"), parity, New(nodes, nil).Coded(parity)
}

func TestCodedPlaceMatchesExhaustiveSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, names, parity, g := drawCoded(t)
		for held := range 5 {
			have, usable := names[:held], m.filter(names[held:], func(n Node) bool { return n.Available })
			for missing := 1; missing <= len(usable); missing++ {
				got, err := g.Place(Request{Copies: held + missing, Size: 10, Have: have, Writer: names[0]}, seeded(1))
				want := m.leastFlaws(have, usable, missing, parity)
				if err != nil || len(got) != missing || !slices.Equal(m.flaws(slices.Concat(have, got), parity), want) {
					t.Fatalf("parity %d: %v joined by %v, %v; want flaws %v", parity, have, got, err, want)
				}
			}
		}
	})
}

func TestCodedMendingMatchesExhaustiveSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, names, parity, g := drawCoded(t)
		for held := 1; held < len(names); held++ {
			have := names[:held]
			now := m.flaws(have, parity)
			if got := g.Narrow(have); got == slices.Equal(now, m.leastFlaws(nil, names, held, parity)) {
				t.Fatalf("Narrow(%v) = %v", have, got)
			}
			want := now
			for _, name := range m.filter(names[held:], func(n Node) bool { return n.Available }) {
				if f := m.leastFlaws([]string{name}, have, held-1, parity); slices.Compare(f, want) < 0 {
					want = f
				}
			}
			from, to, ok := g.Move(have, 10, nil, seeded(1))
			if ok == slices.Equal(want, now) {
				t.Fatalf("Move(%v) = %v, from flaws %v with %v in reach", have, ok, now, want)
			}
			others := m.filter(have, func(n Node) bool { return n.Name != from })
			if ok && (g.Keep(others, []string{from, to}) != to || !slices.Equal(m.flaws(append(others, to), parity), want)) {
				t.Fatalf("moving %s of %v to %s does not stick, or misses flaws %v", from, have, to, want)
			}
		}
	})
}

func TestSafetyOutranksEvenEnvironments(t *testing.T) {
	// A shard in each environment would put three in rack 1.
	g := gridOf("a A a 1", "b B b 1", "c C c 1", "d D d 2", "d2 D d 2")
	got, err := g.Coded(2).Place(Request{Copies: 4}, seeded(1))
	if err != nil || !slices.Contains(got, "d") || !slices.Contains(got, "d2") {
		t.Errorf("got %v, %v; want both nodes of rack 2", got, err)
	}
	if g.Narrow([]string{"a", "b", "c", "d"}) || !g.Coded(2).Narrow([]string{"a", "b", "c", "d"}) {
		t.Error("the views must judge one set each by its own rule")
	}
}

func TestShardsSpreadEvenly(t *testing.T) {
	for _, envs := range []int{3, 90} {
		nodes, tenants := fleet(900, envs, 30)
		m, g, rng := model{}, New(nodes, tenants), seeded(1)
		for _, n := range nodes {
			m[n.Name] = n
		}
		for parity := range 200 {
			got, err := g.Coded(parity%9).Place(Request{Copies: 9}, rng)
			if most := slices.Max(slices.Collect(maps.Values(m.tallies(got)[envLevel]))); err != nil || most != max(9/envs, 1) {
				t.Fatalf("%d environments: %d of %v are in one, %v", envs, most, got, err)
			}
			var rows, columns [side]int
			for _, name := range got {
				c, _ := g.Cell(m[name].Tenant)
				rows[c.Peak]++
				columns[c.Reimage]++
			}
			if even := [side]int{3, 3, 3}; envs > 3 && (rows != even || columns != even) {
				t.Fatalf("%v: rows %v, columns %v", got, rows, columns)
			}
		}
	}
}

func TestShardsLeaveTheLastDiverseSpace(t *testing.T) {
	g := gridOf("a1 A a 1", "a2 A a 1", "a3 A a 1", "b1 B b 1", "b2 B b 1 free=20").Coded(2)
	r := Request{Copies: 4, Size: 10}
	if _, err := g.Place(r, seeded(1)); !errors.Is(err, fault.ErrNoSpace) || !strings.Contains(err.Error(), `node "b2" in environment "B" is full`) {
		t.Errorf("got %v", err)
	}
	r.Repair = true
	if got, err := g.Place(r, seeded(1)); err != nil || !slices.Contains(got, "b2") {
		t.Errorf("a repair got %v, %v", got, err)
	}
}
