package overview

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// Tenants implements wire.ClusterServer.
func (c Cluster) Tenants(ctx context.Context, req *wire.Empty) (*wire.TenantList, error) {
	parts, absent, err := gather(ctx, c.Session, unary(wire.NewClusterClient, wire.ClusterClient.Tenants, req))
	all := mergeTenants(parts, len(parts)+len(absent) > 1)
	all.Absent = absent
	return all, err
}

// mergeTenants has each tenant once. Each subcluster makes classes of its own, so with qualify
// their names begin with the subcluster's.
func mergeTenants(parts []part[*wire.TenantList], qualify bool) *wire.TenantList {
	all, views := new(wire.TenantList), map[string][]*wire.Tenant{}
	for _, p := range parts {
		var prefix string
		if qualify {
			prefix = p.subcluster + "/"
		}
		for _, class := range p.reply.Classes {
			class.Name = prefix + class.Name
			all.Classes = append(all.Classes, class)
		}
		for _, t := range p.reply.Tenants {
			t.Class = prefix + t.Class
			views[t.Name] = append(views[t.Name], t)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(views)) {
		all.Tenants = append(all.Tenants, mergeTenant(views[name]))
	}
	return all
}

// mergeTenant takes the pattern, class and peak from where a tenant has most of its nodes.
func mergeTenant(views []*wire.Tenant) *wire.Tenant {
	var cpu, rate mean
	var reimages []*wire.Reimage
	for _, t := range views {
		if t.Samples > 0 {
			cpu.add(t.Mean, t.Nodes)
		}
		rate.add(t.ReimageRate, t.Nodes)
		reimages = append(reimages, t.ReimageLog...)
	}
	t := slices.MaxFunc(views, func(a, b *wire.Tenant) int {
		return cmp.Or(cmp.Compare(a.Nodes, b.Nodes), cmp.Compare(a.Samples, b.Samples))
	})
	t.Mean, t.ReimageRate, t.Reimages, t.ReimageLog, t.Nodes = cpu.or(t.Mean), rate.or(0), int64(len(distinct(reimages))), nil, 0
	return t
}

// A mean weighs each subcluster by its nodes. Those without any count only if all are.
type mean struct{ sum, weight float64 }

func (m *mean) add(x float64, nodes uint32) {
	weight := max(float64(nodes), 1e-9)
	m.sum, m.weight = m.sum+x*weight, m.weight+weight
}

func (m mean) or(otherwise float64) float64 {
	if m.weight == 0 {
		return otherwise
	}
	return m.sum / m.weight
}

// distinct counts once what an import has told all subclusters.
func distinct(reimages []*wire.Reimage) []*wire.Reimage {
	order := func(a, b *wire.Reimage) int { return cmp.Or(cmp.Compare(a.Time, b.Time), cmp.Compare(a.Node, b.Node)) }
	slices.SortFunc(reimages, order)
	return slices.CompactFunc(reimages, func(a, b *wire.Reimage) bool { return order(a, b) == 0 })
}

// History implements wire.ClusterServer.
func (c Cluster) History(ctx context.Context, req *wire.HistoryRequest) (*wire.TenantHistory, error) {
	parts, absent, err := gather(ctx, c.Session, unary(wire.NewClusterClient, wire.ClusterClient.History, req))
	all := mergeHistories(parts)
	all.Tenant, all.Absent = req.Tenant, absent
	return all, err
}

func mergeHistories(parts []part[*wire.TenantHistory]) *wire.TenantHistory {
	all, points := new(wire.TenantHistory), map[int64]struct{ cpu, memory mean }{}
	for _, p := range parts {
		h := p.reply
		for i, at := range h.Times {
			point := points[at]
			if point.cpu.add(float64(h.Cpu[i]), h.Nodes); h.Memory[i] >= 0 {
				point.memory.add(float64(h.Memory[i]), h.Nodes)
			}
			points[at] = point
		}
		all.Reimages = append(all.Reimages, h.Reimages...)
	}
	all.Times, all.Reimages = slices.Sorted(maps.Keys(points)), distinct(all.Reimages)
	for _, at := range all.Times {
		all.Cpu, all.Memory = append(all.Cpu, float32(points[at].cpu.or(0))), append(all.Memory, float32(points[at].memory.or(-1)))
	}
	return all
}

// Import implements wire.ClusterServer. All subclusters get it, since any may come to have a
// tenant's nodes. To repeat it does no harm.
func (c Cluster) Import(ctx context.Context, req *wire.ImportRequest) (*wire.Empty, error) {
	_, absent, err := gather(ctx, c.Session, unary(wire.NewClusterClient, wire.ClusterClient.Import, req))
	if len(absent) > 0 {
		err = fault.Newf(fault.ErrUnavailable, "%s; import again once it is back, or into each of the others with --subcluster", absent[0].Reason)
	}
	return &wire.Empty{}, err
}
