package placement

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/fault"
)

// A model is a cluster small enough to try every subset of its nodes.
type model map[string]Node

// drawModel draws a cluster, the names of its nodes in any order, and its grid.
// Unless nested, a tenant may span environments.
func drawModel(t *rapid.T, nested bool) (model, []string, *Grid) {
	m := make(model)
	var nodes []Node
	var names []string
	for i := range rapid.IntRange(1, 9).Draw(t, "nodes") {
		n := Node{
			Name:      fmt.Sprint("n", i),
			Env:       fmt.Sprint("e", rapid.IntRange(0, 3).Draw(t, "env")),
			Tenant:    fmt.Sprint("t", rapid.IntRange(0, 2).Draw(t, "tenant")),
			Rack:      fmt.Sprint("r", rapid.IntRange(0, 3).Draw(t, "rack")),
			Capacity:  1000,
			Free:      rapid.SampledFrom([]int64{1000, 500, 200, 100, 20, 0}).Draw(t, "free"),
			Available: rapid.IntRange(0, 5).Draw(t, "busy") < 5,
		}
		if nested {
			n.Tenant += n.Env
		}
		m[n.Name], nodes, names = n, append(nodes, n), append(names, n.Name)
	}
	return m, rapid.Permutation(names).Draw(t, "order"), New(nodes, nil)
}

// width is a spread written as a decimal number, which orders it.
func (m model) width(names []string) int {
	envs, tenants, racks := map[string]bool{}, map[string]bool{}, map[string]bool{}
	for _, name := range names {
		envs[m[name].Env], tenants[m[name].Tenant], racks[m[name].Rack] = true, true, true
	}
	return 100*len(envs) + 10*len(tenants) + len(racks)
}

// widest returns the greatest width of have and count of from, or -1.
func (m model) widest(have, from []string, count int) int {
	switch {
	case count == 0:
		return m.width(have)
	case count > len(from):
		return -1
	}
	return max(m.widest(have, from[1:], count), m.widest(slices.Concat(have, from[:1]), from[1:], count-1))
}

func (m model) filter(names []string, keep func(Node) bool) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !keep(m[name]) })
}

func TestPlaceMatchesExhaustiveSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, names, g := drawModel(t, true)
		held := rapid.IntRange(0, min(2, len(names))).Draw(t, "held")
		have, rest := names[:held], names[held:]
		missing := rapid.IntRange(1, 4).Draw(t, "missing")
		r := Request{
			Copies: held + missing, Size: 10, Have: have,
			Writer: rapid.SampledFrom(names).Draw(t, "writer"),
			Avoid:  rapid.SliceOfN(rapid.SampledFrom(names), 0, 1).Draw(t, "avoid"),
			Full:   rapid.SliceOfN(rapid.SampledFrom(names), 0, 1).Draw(t, "full"),
			Repair: rapid.Bool().Draw(t, "repair"),
		}
		hasRoom := func(n Node) bool {
			return (n.Free >= 60 || r.Repair && n.Free >= 10) && !slices.Contains(r.Full, n.Name)
		}
		available := m.filter(rest, func(n Node) bool { return n.Available && !slices.Contains(r.Avoid, n.Name) })
		usable := m.filter(available, hasRoom)
		ideal, count := min(missing, len(available)), min(missing, len(usable))

		var want error
		switch {
		case ideal == 0:
			want = fault.ErrUnavailable
		case r.Repair && count == 0, !r.Repair && m.widest(have, m.filter(rest, hasRoom), ideal) < m.widest(have, available, ideal):
			want = fault.ErrNoSpace
		case count == 0:
			want = fault.ErrUnavailable
		}
		got, err := g.Place(r, seeded(rapid.Uint64().Draw(t, "seed")))
		if !errors.Is(err, want) {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
		if err != nil {
			return
		}
		if len(got) != count || len(m.filter(usable, func(n Node) bool { return slices.Contains(got, n.Name) })) != count {
			t.Fatalf("got %v, want %d of %v", got, count, usable)
		}
		widest := m.widest(have, usable, count)
		if width := m.width(slices.Concat(have, got)); width != widest {
			t.Fatalf("%v has width %d, want %d", got, width, widest)
		}
		// The writer may give way rather than bring in a node that is nearly full.
		roomy := m.filter(usable, func(n Node) bool { return r.Repair || n.Free > 100 })
		others := m.filter(roomy, func(n Node) bool { return n.Name != r.Writer })
		if held == 0 && len(others) < len(roomy) && m.widest([]string{r.Writer}, others, count-1) == widest && got[0] != r.Writer {
			t.Fatalf("got %v, want the writer first", got)
		}
	})
}

func TestNarrowAndSurplusMatchExhaustiveSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, names, g := drawModel(t, true)
		have := names[:rapid.IntRange(0, len(names)).Draw(t, "held")]
		if got, want := g.Narrow(have), m.width(have) < m.widest(nil, names, len(have)); got != want {
			t.Fatalf("Narrow(%v) = %v", have, got)
		}
		copies := rapid.IntRange(0, len(have)).Draw(t, "copies")
		dropped := g.Surplus(have, copies)
		kept := m.filter(have, func(n Node) bool { return !slices.Contains(dropped, n.Name) })
		if want := m.widest(nil, have, copies); len(kept) != copies || m.width(kept) != want {
			t.Fatalf("Surplus(%v, %d) keeps %v of width %d, want %d", have, copies, kept, m.width(kept), want)
		}
	})
}

func TestWidenFindsTheBestSingleMove(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nested := rapid.Bool().Draw(t, "nested")
		m, names, g := drawModel(t, nested)
		held := rapid.IntRange(1, min(4, len(names))).Draw(t, "held")
		have, avoid := names[:held], names[len(names)-1:]
		usable := m.filter(names[held:], func(n Node) bool { return n.Available && n.Free >= 10 && n.Name != avoid[0] })
		want := m.width(have)
		for _, name := range usable {
			want = max(want, m.widest([]string{name}, have, held-1))
		}

		target, ok := g.Widen(have, 10, avoid, seeded(rapid.Uint64().Draw(t, "seed")))
		if !ok {
			if want > m.width(have) && (nested || g.Narrow(have)) {
				t.Fatalf("no move for %v, though one reaches width %d", have, want)
			}
			return
		}
		all := slices.Concat(have, []string{target})
		dropped := g.Surplus(all, held)
		got := m.width(m.filter(all, func(n Node) bool { return !slices.Contains(dropped, n.Name) }))
		if !slices.Contains(usable, target) || got != want || got == m.width(have) {
			t.Fatalf("adding %s to %v and dropping %v gives width %d, want %d", target, have, dropped, got, want)
		}
	})
}
