package overview

import (
	"slices"
	"testing"

	"github.com/fallow/fallow/internal/wire"
)

func TestTenantIsWeighedByNodesAndImportsCountOnce(t *testing.T) {
	imported := &wire.Reimage{Time: 1, Node: "web-1"}
	list := func(class string, mean float64, nodes uint32, own ...*wire.Reimage) *wire.TenantList {
		return &wire.TenantList{Tenants: []*wire.Tenant{{Name: "web", Class: class, Mean: mean, Samples: 9, Nodes: nodes, ReimageLog: append(own, imported)}}}
	}
	all := mergeTenants([]part[*wire.TenantList]{{"main", list("low", 0.25, 1)}, {"east", list("high", 0.75, 3, &wire.Reimage{Time: 2})}}, true)
	if web := all.Tenants[0]; len(all.Tenants) != 1 || web.Class != "east/high" || web.Mean != 0.625 || web.Reimages != 2 {
		t.Errorf("the tenants are %v", all.Tenants)
	}

	h := mergeHistories([]part[*wire.TenantHistory]{
		{"main", &wire.TenantHistory{Nodes: 1, Times: []int64{1, 2}, Cpu: []float32{0.5, 0.25}, Memory: []float32{-1, -1}}},
		{"east", &wire.TenantHistory{Nodes: 3, Times: []int64{2}, Cpu: []float32{0.75}, Memory: []float32{0.5}}},
	})
	if !slices.Equal(h.Cpu, []float32{0.5, 0.625}) || !slices.Equal(h.Memory, []float32{-1, 0.5}) {
		t.Errorf("the history is %v", h)
	}
}
