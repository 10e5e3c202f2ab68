package daemon

import (
	"context"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// gate says who may call what. Files and jobs then check their own permissions.
func (t *term) gate(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
	if err := t.leadership.Confirm(ctx); err != nil {
		return nil, err
	}
	in := func(service string) bool { return strings.HasPrefix(method, "/"+service+"/") }
	var allowed bool
	switch caller.Role {
	case auth.Server:
		allowed = method == wire.Servers_Snapshot_FullMethodName || method == wire.Servers_List_FullMethodName
	case auth.ServerJoin:
		allowed = method == wire.Servers_Join_FullMethodName
	case auth.AgentJoin:
		allowed = method == wire.Fleet_Enroll_FullMethodName
	case auth.Agent:
		allowed = method == wire.Fleet_Attend_FullMethodName
	case auth.Job:
		if !t.jobs.Active(caller.Job) {
			return nil, fault.Newf(fault.ErrUnauthenticated, "%v: its job has ended", fault.ErrUnauthenticated)
		}
		allowed = in(wire.Files_ServiceDesc.ServiceName)
	case auth.User:
		allowed = in(wire.Files_ServiceDesc.ServiceName) || in(wire.Jobs_ServiceDesc.ServiceName) ||
			forAllUsers[method] ||
			caller.Admin && (in(wire.Cluster_ServiceDesc.ServiceName) || in(wire.Servers_ServiceDesc.ServiceName))
	}
	if !allowed {
		return nil, rpc.Refuse(caller, method)
	}
	if id, ok := rpc.CallID(ctx); ok {
		ctx = journal.WithCall(ctx, caller.Name, id)
	}
	return ctx, nil
}

var forAllUsers = map[string]bool{
	wire.Servers_List_FullMethodName:    true,
	wire.Cluster_Status_FullMethodName:  true,
	wire.Cluster_Nodes_FullMethodName:   true,
	wire.Cluster_Tenants_FullMethodName: true,
	wire.Cluster_History_FullMethodName: true,
	wire.Cluster_Queues_FullMethodName:  true,
}
