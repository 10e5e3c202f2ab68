package placement

import (
	"fmt"
	"math"
	"testing"
)

func TestCellsFollowHistory(t *testing.T) {
	var nodes []Node
	tenants := make(map[string]Tenant)
	for i := range 9 {
		name := fmt.Sprint("t", 8-i)
		nodes = append(nodes, Node{Name: name, Tenant: name, Capacity: 100, Free: 100})
		tenants[name] = Tenant{ReimageRate: float64(i), Peak: float64(2-i%3) / 2}
	}
	g := New(nodes, tenants)
	for i, n := range nodes {
		if got, ok := g.Cell(n.Tenant); !ok || got != (Cell{i / 3, 2 - i%3}) {
			t.Errorf("%+v is in cell %v, %v", tenants[n.Tenant], got, ok)
		}
	}
	if c, ok := g.Cell("nobody"); ok {
		t.Errorf("a tenant without nodes is in cell %v", c)
	}

	delete(tenants, "t6") // the lowest peak of its column
	if got, _ := New(nodes, tenants).Cell("t6"); got != (Cell{0, 2}) {
		t.Errorf("an unknown tenant is in cell %v, want the highest peak", got)
	}
}

func TestCellsHoldEqualSpace(t *testing.T) {
	nodes, tenants := fleet(4000, 100, 100)
	for i, n := range nodes {
		// Cutting by the number of tenants would now be far from equal.
		nodes[i].Free = int64(float64(n.Free) * tenants[n.Tenant].Peak * tenants[n.Tenant].ReimageRate)
	}
	g := New(nodes, tenants)
	space := make(map[Cell]float64)
	var total float64
	for _, n := range nodes {
		c, _ := g.Cell(n.Tenant)
		space[c] += float64(n.Free)
		total += float64(n.Free)
	}
	for c, s := range space {
		if math.Abs(9*s/total-1) > 0.1 {
			t.Errorf("cell %v holds %.3f of the space, want a ninth", c, s/total)
		}
	}
}
