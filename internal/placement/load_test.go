package placement

import (
	"slices"
	"testing"
)

func TestStrainedNodesAreAvoided(t *testing.T) {
	for name, c := range map[string]struct {
		strain  func(nodes []Node)
		avoided bool
	}{
		"a long queue":  {func(nodes []Node) { nodes[0].Queue = 20 }, true},
		"a short queue": {func(nodes []Node) { nodes[0].Queue = 3 }, false},
		"nearly full":   {func(nodes []Node) { nodes[0].Free = nodes[0].Capacity / 12 }, true},
		"all queues long": {func(nodes []Node) {
			for i := range nodes {
				nodes[i].Queue = float64(60 - i%20)
			}
		}, false},
		"all nearly full": {func(nodes []Node) {
			for i := range nodes {
				nodes[i].Free = nodes[i].Capacity / 12
			}
		}, false},
		"needed for the spread": {func(nodes []Node) {
			for i := range nodes[:10] {
				nodes[i].Queue, nodes[i].Free = 20, nodes[i].Capacity/12
			}
		}, false},
	} {
		nodes, tenants := fleet(30, 3, 1)
		c.strain(nodes)
		g, rng := New(nodes, tenants), seeded(1)
		for copies, view := range map[int]*Grid{3: g, 9: g.Coded(3)} {
			for range 50 {
				got, err := view.Place(Request{Copies: copies, Size: 1, Writer: "n0"}, rng)
				if err != nil || slices.Contains(got, "n0") == c.avoided || view.Narrow(got) {
					t.Fatalf("%s: got %v, %v", name, got, err)
				}
			}
		}
	}
}

func TestUnbalanced(t *testing.T) {
	for other, want := range map[string]bool{"free=690": false, "free=710": true, "free=1000 busy": false} {
		if got := gridOf("a A a 1 free=500", "b B b 1 "+other).Unbalanced(); got != want {
			t.Errorf("half full beside %s: got %v", other, got)
		}
	}
	if New(nil, nil).Unbalanced() {
		t.Error("an empty cluster is unbalanced")
	}
}
