package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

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
	Subcluster      string    `json:"subcluster,omitempty"`
	HashesTo        string    `json:"hashes_to,omitempty"` // if its rack does to another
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
	o.absent.note(list.GetAbsent()...)
	cores := func(r *wire.Resources) float64 { return float64(r.GetMilliCores()) / 1000 }
	var rows []nodeRow
	for _, n := range list.GetNodes() {
		h, s := n.Hello, n.Status
		row := nodeRow{
			Name: n.Name, State: n.State, Revoked: n.Revoked, Busy: s.Busy, Trouble: s.Trouble, Tenant: h.Tenant, Env: h.Env, Rack: h.Rack, Addr: h.Addr,
			Subcluster: n.Subcluster, HashesTo: n.HashesTo,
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

func (n nodeRow) place() string {
	if n.HashesTo != "" {
		return n.Subcluster + " (hashes to " + n.HashesTo + ")"
	}
	return n.Subcluster
}

func (a *app) nodesCommand() *cobra.Command {
	ls := command("ls", "List the nodes", "fallow nodes ls", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
		rows, err := o.nodes(ctx)
		if err != nil {
			return err
		}
		header, row := withSubcluster(rows, nodeRow.place, "NAME STATE TENANT ENV RACK TENANT-CPU CORES-IN-USE STORED FREE PROTECTIONS", func(n nodeRow) []any {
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
		return printList(a, rows, header, row)
	}))
	return group("nodes", "See the harvested servers, and take them out of service",
		a.scoped(a.listing(ls)), a.scoped(a.drainCommand()), a.scoped(a.hibernateCommand()), a.scoped(a.resumeCommand()), a.revokeNodeCommand(), a.readmitNodeCommand())
}
