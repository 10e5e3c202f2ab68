package rpc

import (
	"context"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/wire"
)

// The sizes of pools, of which one caller gets up to half. docs/limits.md states them.
const (
	maxConns = 1 << 16
	// maxCalls may be in flight. One that waits for its lane has not been read,
	// so it holds no more than its window.
	maxCalls = 8192
	// maxReading requests are being received, each of up to maxRequest bytes.
	maxReading = 32
	maxRequest = 8 << 20

	smallRequest = 128 << 10
)

// A lane is for calls that cost alike, so that slow ones hold up no others.
type lane struct {
	width   int  // calls that run at once
	request int  // bytes
	vital   bool // it shares nothing with other lanes, and so works through their overload
}

var (
	changes     = &lane{width: 2048, request: smallRequest} // which wait for the journal
	lookups     = &lane{width: 64, request: smallRequest}
	walks       = &lane{width: 16, request: smallRequest}
	polls       = &lane{width: 4096, request: 4 << 10}
	submissions = &lane{width: 32, request: maxRequest}
	vital       = &lane{width: 64, request: smallRequest, vital: true}
)

// lanes lists the unary calls that are not changes.
var lanes = map[string]*lane{
	wire.Files_Stat_FullMethodName:         lookups,
	wire.Files_List_FullMethodName:         lookups,
	wire.Files_Locate_FullMethodName:       lookups,
	wire.Files_Entrances_FullMethodName:    lookups,
	wire.Files_ListTrash_FullMethodName:    lookups,
	wire.Files_GetXattrs_FullMethodName:    lookups,
	wire.Files_CheckAccess_FullMethodName:  lookups,
	wire.Jobs_List_FullMethodName:          lookups,
	wire.Jobs_Attempts_FullMethodName:      lookups,
	wire.Jobs_Log_FullMethodName:           lookups,
	wire.Jobs_Why_FullMethodName:           lookups,
	wire.Jobs_Answers_FullMethodName:       lookups,
	wire.Jobs_ListSchedules_FullMethodName: lookups,
	wire.Jobs_GetSchedule_FullMethodName:   lookups,
	wire.Cluster_Nodes_FullMethodName:      lookups,
	wire.Cluster_Tenants_FullMethodName:    lookups,
	wire.Cluster_History_FullMethodName:    lookups,
	wire.Cluster_Queues_FullMethodName:     lookups,
	wire.Access_GetUser_FullMethodName:     lookups,
	wire.Access_ListUsers_FullMethodName:   lookups,

	wire.Mounts_Balancing_FullMethodName:   lookups,
	wire.Mounts_List_FullMethodName:        lookups,
	wire.Mounts_Migrations_FullMethodName:  lookups,
	wire.Mounts_Subclusters_FullMethodName: lookups,
	wire.Subcluster_Recall_FullMethodName:  lookups,

	wire.Subcluster_Rehearse_FullMethodName: walks,
	wire.Files_Summarize_FullMethodName:     walks,
	wire.Files_Check_FullMethodName:         walks,
	wire.Files_GetQuota_FullMethodName:      walks,
	wire.Files_EmptyTrash_FullMethodName:    walks,

	wire.Jobs_Get_FullMethodName:    polls,
	wire.Jobs_Cancel_FullMethodName: polls,

	wire.Files_Concat_FullMethodName:      submissions,
	wire.Jobs_Submit_FullMethodName:       submissions,
	wire.Jobs_Query_FullMethodName:        submissions,
	wire.Workspace_Prepare_FullMethodName: submissions,
	wire.Cluster_Import_FullMethodName:    submissions,

	wire.Files_Renew_FullMethodName:       vital,
	wire.Access_Renew_FullMethodName:      vital,
	wire.Access_RevokeUser_FullMethodName: vital,
	wire.Access_RemoveUser_FullMethodName: vital,
	wire.Access_RevokeNode_FullMethodName: vital,
	wire.Access_Rotate_FullMethodName:     vital,
}

func laneOf(method string) *lane {
	if l, ok := lanes[method]; ok {
		return l
	}
	return changes
}

type laneKey struct{}

// Yield gives up the lane of ctx's call, which is about to wait for another server. One
// that hangs then holds up no calls but those that need it.
func Yield(ctx context.Context) {
	if give, ok := ctx.Value(laneKey{}).(func()); ok {
		give()
	}
}

// A load is what one server's callers hold. Servers are not counted: their calls
// are the cluster's own upkeep, and bounded where they are made.
type load struct {
	conns, streams, calls, vitalCalls, reading *ration.Pool
	running                                    map[*lane]*ration.Pool
}

func newLoad() *load {
	conns := min(maxConns, lobby.Descriptors()/2)
	l := &load{
		conns: ration.NewPool(conns), streams: ration.NewPool(2 * conns),
		calls: ration.NewPool(maxCalls), vitalCalls: ration.NewPool(maxCalls), reading: ration.NewPool(maxReading),
		running: map[*lane]*ration.Pool{changes: ration.NewPool(changes.width)},
	}
	for _, lane := range lanes {
		l.running[lane] = ration.NewPool(lane.width)
	}
	return l
}

// account names whose share a caller draws on. All of a user's jobs have one,
// apart from the user's own, who can therefore always cancel them.
func account(caller auth.Identity) string { return string(caller.Role) + " " + caller.Name }

// try takes one of a pool's things, or refuses in a way that has the caller try again.
func try(p *ration.Pool, caller auth.Identity, things string) (give func(), err error) {
	if caller.Role == auth.Server {
		return func() {}, nil
	}
	who := account(caller)
	if held, ok := p.TryTake(who); !ok {
		return nil, fault.Newf(fault.ErrUnavailable, "the server is overloaded: the %s credential %q has %d %s, which is all of its share; try again later",
			caller.Role, caller.Name, held, things)
	}
	return func() { p.Give(who) }, nil
}

// await is try, but waits.
func await(ctx context.Context, p *ration.Pool, caller auth.Identity) (give func(), err error) {
	if caller.Role == auth.Server {
		return func() {}, nil
	}
	who := account(caller)
	return func() { p.Give(who) }, p.Take(ctx, who)
}
