package daemon

import (
	"context"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// operations is the server's end of operators' calls.
type operations struct {
	wire.UnimplementedClusterServer
	*term
}

func (o operations) Status(ctx context.Context, _ *wire.Empty) (*wire.ClusterStatus, error) {
	// The only proof that writes are accepted is a write.
	err := o.journal.Update(ctx, func(tx *journal.Tx) error {
		tx.Next("probe")
		return nil
	})
	return &wire.ClusterStatus{
		Cluster: o.authority.Cluster(), Subcluster: o.subcluster(), Writable: err == nil, Policy: string(o.Policy), Repairs: int64(o.repairer.Backlog()),
	}, nil
}

// subcluster returns "" unless there is a federation.
func (o operations) subcluster() string {
	if !o.mounts.Federated() {
		return ""
	}
	return o.mounts.Self()
}

// nodesByTenant counts those that are not dead.
func (o operations) nodesByTenant() map[string]uint32 {
	counts := map[string]uint32{}
	for _, n := range o.nodes.Nodes() {
		if n.State != inventory.Dead {
			counts[n.Tenant]++
		}
	}
	return counts
}

func reimagesOf(v *journal.View, tenant string) (reimages []*wire.Reimage) {
	for _, r := range history.Reimages(v, tenant) {
		reimages = append(reimages, &wire.Reimage{Time: r.Time, Node: r.Node})
	}
	return reimages
}

func (o operations) Nodes(context.Context, *wire.Empty) (*wire.NodeList, error) {
	list, racks := new(wire.NodeList), o.census.Ring()
	for _, n := range o.nodes.Nodes() {
		var left int64
		if n.Draining {
			var err error
			if left, err = o.repairer.Holdings(n.ID); err != nil {
				return nil, err
			}
		}
		other := racks.Owner(n.Rack)
		if other == o.mounts.Self() {
			other = ""
		}
		list.Nodes = append(list.Nodes, &wire.Node{
			Subcluster: o.subcluster(), HashesTo: other,
			Draining: n.Draining, CopiesLeft: left, HibernatesUntil: max(n.HibernatesUntil.Unix(), 0),
			Revoked: o.directory.Barred(n.Name), Name: n.Name, State: string(n.State), Hello: wireHello(n.Description), Status: wireStatus(n.Status),
			Allocated: wireResources(o.scheduler.Allocated(n.Name)), LastSeen: max(n.LastSeen.Unix(), 0),
		})
	}
	return list, nil
}

func (o operations) Order(ctx context.Context, req *wire.OrderRequest) (*wire.Empty, error) {
	if req.Hibernate != 0 {
		return &wire.Empty{}, o.repairer.Hibernate(ctx, req.Node, time.Duration(req.Hibernate))
	}
	return &wire.Empty{}, o.nodes.Order(ctx, req.Node, inventory.Orders{Draining: req.Drain})
}

func (o operations) Tenants(ctx context.Context, _ *wire.Empty) (*wire.TenantList, error) {
	e, err := o.catalog.Current()
	if err != nil {
		return nil, err
	}
	list := new(wire.TenantList)
	for _, p := range e.Profiles {
		r := e.Reimages[p.Tenant]
		list.Tenants = append(list.Tenants, &wire.Tenant{
			Name: p.Tenant, Pattern: string(p.Pattern), PeriodHours: p.Period.Hours(), Class: p.Class, Mean: p.Mean, Peak: p.Peak,
			Samples: int64(p.Samples), Provisional: p.Provisional, Reimages: int64(r.Count), ReimageRate: r.Rate,
		})
	}
	for _, c := range e.Classes {
		list.Classes = append(list.Classes, &wire.Class{Name: c.Name, Pattern: string(c.Pattern), Mean: c.Mean, Peak: c.Peak, Tenants: c.Tenants})
	}
	if rpc.Relayed(ctx) == nil {
		return list, nil
	}
	nodes := o.nodesByTenant()
	return list, o.journal.View(func(v *journal.View) error {
		for _, t := range list.Tenants {
			t.Nodes, t.ReimageLog = nodes[t.Name], reimagesOf(v, t.Name)
		}
		return nil
	})
}

func (o operations) History(_ context.Context, req *wire.HistoryRequest) (*wire.TenantHistory, error) {
	if err := history.CheckLabel("tenant", req.Tenant); err != nil {
		return nil, err
	}
	h := &wire.TenantHistory{Tenant: req.Tenant, Nodes: o.nodesByTenant()[req.Tenant]}
	return h, o.journal.View(func(v *journal.View) error {
		for _, p := range history.Points(v, req.Tenant) {
			h.Times, h.Cpu, h.Memory = append(h.Times, p.Time), append(h.Cpu, float32(p.CPU)), append(h.Memory, float32(p.Memory))
		}
		h.Reimages = reimagesOf(v, req.Tenant)
		return nil
	})
}

func (o operations) Import(ctx context.Context, req *wire.ImportRequest) (*wire.Empty, error) {
	err := o.journal.Update(ctx, func(tx *journal.Tx) error {
		for _, h := range req.Tenants {
			if len(h.Times) != len(h.Cpu) {
				return fault.Newf(fs.ErrInvalid, "tenant %q has %d times but %d values", h.Tenant, len(h.Times), len(h.Cpu))
			}
			series := tenancy.Series{Tenant: h.Tenant, Samples: make([]tenancy.Sample, len(h.Times))}
			for i, at := range h.Times {
				series.Samples[i] = tenancy.Sample{Time: at, CPU: float64(h.Cpu[i])}
			}
			var reimages []tenancy.Reimage
			for _, r := range h.Reimages {
				reimages = append(reimages, tenancy.Reimage{Time: r.Time, Tenant: h.Tenant, Node: r.Node})
			}
			if err := history.Import(tx, series, reimages); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && !req.More {
		o.catalog.Outdate()
	}
	return &wire.Empty{}, err
}

func (o operations) Queues(context.Context, *wire.Empty) (*wire.QueueList, error) {
	return o.jobs.Queues()
}

func (o operations) SetQueue(ctx context.Context, req *wire.QueueSettings) (*wire.Empty, error) {
	return o.jobs.SetQueue(ctx, req)
}

func (o operations) RemoveQueue(ctx context.Context, req *wire.QueueRef) (*wire.Empty, error) {
	if err := o.checkQueueIdle(ctx, req.Name); err != nil {
		return nil, err
	}
	return o.jobs.RemoveQueue(ctx, req.Name)
}
