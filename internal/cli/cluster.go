package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

const statusPoll = 50 * time.Millisecond

type nodeRow struct {
	Name            string    `json:"name"`
	State           string    `json:"state"`
	Busy            bool      `json:"busy"`
	Draining        bool      `json:"draining"`
	Revoked         bool      `json:"revoked,omitempty"`
	CopiesLeft      int64     `json:"copies_left,omitempty"` // while it is draining
	HibernatesUntil time.Time `json:"hibernates_until,omitzero"`
	Trouble         string    `json:"trouble,omitempty"`
	Tenant          string    `json:"tenant"`
	Env             string    `json:"env"`
	Rack            string    `json:"rack"`
	Addr            string    `json:"addr"`
	Cores           float64   `json:"cores"`
	Memory          int64     `json:"memory"`
	Reserve         float64   `json:"reserve"`
	TenantCPU       float64   `json:"tenant_cpu"`
	TenantMemory    float64   `json:"tenant_memory"`
	HeadroomCores   float64   `json:"headroom_cores"`
	HeadroomMemory  int64     `json:"headroom_memory"`
	AllocatedCores  float64   `json:"allocated_cores"`
	AllocatedMemory int64     `json:"allocated_memory"`
	SpaceUsed       int64     `json:"space_used"`
	SpaceFree       int64     `json:"space_free"`
	Protections     []string  `json:"protections"`
	LastSeen        time.Time `json:"last_seen,omitzero"`
}

func (o *operator) nodes(ctx context.Context) ([]nodeRow, error) {
	list, err := o.Nodes(ctx, &wire.Empty{})
	cores := func(r *wire.Resources) float64 { return float64(r.GetMilliCores()) / 1000 }
	var rows []nodeRow
	for _, n := range list.GetNodes() {
		h, s := n.Hello, n.Status
		row := nodeRow{
			Name: n.Name, State: n.State, Revoked: n.Revoked, Busy: s.Busy, Trouble: s.Trouble, Tenant: h.Tenant, Env: h.Env, Rack: h.Rack, Addr: h.Addr,
			Cores: cores(h.Capacity), Memory: h.Capacity.GetMemory(), Reserve: h.Reserve, TenantCPU: s.Cpu, TenantMemory: s.Memory,
			HeadroomCores: cores(s.Headroom), HeadroomMemory: s.Headroom.GetMemory(),
			AllocatedCores: cores(n.Allocated), AllocatedMemory: n.Allocated.GetMemory(),
			SpaceUsed: s.SpaceUsed, SpaceFree: s.SpaceFree, Protections: append([]string{}, h.Protections...),
		}
		if row.Draining, row.CopiesLeft = n.Draining, n.CopiesLeft; n.HibernatesUntil != 0 {
			row.HibernatesUntil = time.Unix(n.HibernatesUntil, 0)
		}
		if n.LastSeen != 0 {
			row.LastSeen = time.Unix(n.LastSeen, 0)
		}
		rows = append(rows, row)
	}
	return rows, err
}

func (a *app) nodesCommand() *cobra.Command {
	ls := command("ls", "List the nodes", "fallow nodes ls", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
		rows, err := o.nodes(ctx)
		if err != nil {
			return err
		}
		return printList(a, rows, "NAME STATE TENANT ENV RACK TENANT-CPU CORES-IN-USE STORED FREE PROTECTIONS", func(n nodeRow) []any {
			if n.Busy && n.State == "live" {
				n.State = "busy"
			} else if n.Revoked {
				n.State += ", revoked"
			}
			return []any{
				n.Name, n.State + n.orders(), n.Tenant, n.Env, n.Rack, percent(n.TenantCPU), fmt.Sprintf("%.1f of %.1f", n.AllocatedCores, n.HeadroomCores),
				size.Format(n.SpaceUsed), size.Format(n.SpaceFree), cmp.Or(n.Trouble, strings.Join(n.Protections, ",")),
			}
		})
	}))
	return group("nodes", "See the harvested servers, and take them out of service",
		a.listing(ls), a.drainCommand(), a.hibernateCommand(), a.resumeCommand(), a.revokeNodeCommand(), a.readmitNodeCommand())
}

type clusterStatus struct {
	Cluster        string  `json:"cluster"`
	Writable       bool    `json:"writable"`
	Policy         string  `json:"policy"`
	Leader         string  `json:"leader"`
	Servers        int     `json:"servers"`
	ServersUp      int     `json:"servers_up"` // that lead, or could
	Live           int     `json:"live"`
	Busy           int     `json:"busy"` // of the live
	Silent         int     `json:"silent"`
	Dead           int     `json:"dead"`
	HeadroomCores  float64 `json:"headroom_cores"`
	AllocatedCores float64 `json:"allocated_cores"`
	SpaceUsed      int64   `json:"space_used"`
	SpaceFree      int64   `json:"space_free"`
	Repairs        int64   `json:"repairs"`
}

func (a *app) statusCommand() *cobra.Command {
	var wait time.Duration
	var nodes, servers int
	cmd := command("status", "Show the cluster's health", "fallow status\nfallow status --wait 30s --nodes 6",
		func(ctx context.Context, _ []string) error {
			s, err := a.awaitStatus(ctx, wait, nodes, servers)
			if s == nil {
				return err
			}
			return errors.Join(err, a.print(s, func() {
				fields(a.stdout, "Cluster", s.Cluster, "Writable", s.Writable, "Policy", s.Policy,
					"Servers", fmt.Sprintf("%d of %d up, led by %s", s.ServersUp, s.Servers, s.Leader),
					"Nodes", fmt.Sprintf("%d live (%d busy), %d silent, %d dead", s.Live, s.Busy, s.Silent, s.Dead),
					"Cores", fmt.Sprintf("%.1f in use of %.1f that tenants leave", s.AllocatedCores, s.HeadroomCores),
					"Space", size.Format(s.SpaceUsed)+" used, "+size.Format(s.SpaceFree)+" free",
					"Repairs", count(s.Repairs, "block")+" waiting")
			}))
		})
	cmd.Flags().DurationVar(&wait, "wait", 0, "wait this long for the cluster to be ready")
	cmd.Flags().IntVar(&nodes, "nodes", 0, "fail unless this many nodes are live")
	cmd.Flags().IntVar(&servers, "servers", 0, "fail unless this many servers are up")
	return a.listing(cmd)
}

// awaitStatus returns the last status seen, if any, and why it is not good enough.
func (a *app) awaitStatus(ctx context.Context, wait time.Duration, nodes, servers int) (*clusterStatus, error) {
	if wait <= 0 {
		return a.status(ctx, a.patience, nodes, servers)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, wait, fmt.Errorf("the cluster is not ready after %v", wait))
	defer cancel()
	var last *clusterStatus
	for why := errors.New("no answer"); ; {
		s, err := a.status(ctx, 0, nodes, servers)
		if ctx.Err() == nil {
			last, why = s, err
			// A server that is starting has yet to write its credential file.
			if err == nil || s == nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fault.ErrUnavailable) {
				return s, err
			}
		}
		select {
		case <-time.After(statusPoll):
		case <-ctx.Done():
			return last, fmt.Errorf("%w: %w", context.Cause(ctx), why)
		}
	}
}

func (a *app) status(ctx context.Context, patience time.Duration, wantLive, wantServers int) (*clusterStatus, error) {
	o, err := dialOperator(a.config, patience)
	if err != nil {
		return nil, err
	}
	defer func() { _ = o.Close() }()
	resp, err := o.Status(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	nodes, err := o.nodes(ctx)
	if err != nil {
		return nil, err
	}
	servers, err := o.servers.List(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	s := &clusterStatus{Cluster: resp.Cluster, Writable: resp.Writable, Policy: resp.Policy, Repairs: resp.Repairs, Servers: len(servers.Servers)}
	for _, server := range servers.Servers {
		switch server.State {
		case "leader":
			s.Leader = server.Addr
			s.ServersUp++
		case "standby":
			s.ServersUp++
		}
	}
	for _, n := range nodes {
		switch n.State {
		case "silent":
			s.Silent++
		case "dead":
			s.Dead++
		default:
			s.Live++
			s.HeadroomCores, s.AllocatedCores = round(s.HeadroomCores+n.HeadroomCores), round(s.AllocatedCores+n.AllocatedCores)
			s.SpaceUsed, s.SpaceFree = s.SpaceUsed+n.SpaceUsed, s.SpaceFree+n.SpaceFree
			if n.Busy {
				s.Busy++
			}
		}
	}
	switch {
	case !s.Writable:
		err = errors.New("the server does not accept writes")
	case s.Live < wantLive:
		err = fmt.Errorf("%d of %d nodes are live", s.Live, wantLive)
	case s.ServersUp < wantServers:
		err = fmt.Errorf("%d of %d servers are up", s.ServersUp, wantServers)
	}
	return s, err
}
