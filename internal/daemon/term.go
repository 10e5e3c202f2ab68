package daemon

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/manager"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/repair"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/storage/workspace"
	"github.com/fallow/fallow/internal/tenancy/history"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// A term is the parts of a server that live as long as it leads. They are built
// from the journal alone, so nothing carries over from one term to the next.
type term struct {
	*server
	journal   *journal.Journal
	nodes     *inventory.Inventory
	recorder  *history.Recorder
	scheduler *scheduler.Service
	catalog   *catalog.Catalog
	repairer  *repair.Repairer
	files     *meta.Manager
	jobs      *manager.Manager
}

// lead serves one term, until ctx ends, the lease lapses or a part fails.
func (s *server) lead(ctx context.Context, j *journal.Journal, lapsed <-chan struct{}) error {
	ctx, end := context.WithCancel(ctx)
	defer end()
	// The journal stops last, so that the other parts can finish their writes.
	journalCtx, stopJournal := context.WithCancel(context.WithoutCancel(ctx))
	journalErr := make(chan error, 1)
	go func() {
		journalErr <- j.Run(journalCtx)
		end()
	}()

	t := &term{server: s, journal: j}
	err := t.open(ctx)
	if err == nil {
		err = t.run(ctx, lapsed)
	}
	stopJournal()
	return errors.Join(<-journalErr, err)
}

func (t *term) open(ctx context.Context) (err error) {
	if t.nodes, err = inventory.Open(t.journal, t.DeadAfter); err != nil {
		return err
	}
	t.recorder = history.NewRecorder(t.journal)
	t.scheduler = scheduler.NewService(t.Policy, rand.Uint64())
	t.catalog = catalog.New(t.journal, t.nodes, func(e *catalog.Edition) {
		t.scheduler.SetClasses(e.Result)
		t.scheduler.SetHistory(e.Tracks)
	})
	t.nodes.Observe(t.observe)

	cluster := topology.New(t.nodes, t.catalog.Latest, t.authority.TokenKey).Map
	t.repairer = repair.New(t.journal, t.nodes, cluster, t.Log)
	if t.files, err = meta.Open(ctx, t.journal, cluster, t.repairer); err != nil {
		return err
	}
	t.jobs, err = manager.Open(manager.Config{
		Journal: t.journal, Files: workspace.Files{Cluster: cluster}, Scheduler: t.scheduler,
		Nodes: t.nodes, Catalog: t.catalog, Authority: t.authority, Address: t.Advertise, Logger: t.Log,
	})
	return err
}

func (t *term) observe(e inventory.Event) {
	n := e.New
	switch {
	case e.Reimaged():
		t.Log.Warn("a node is back with an empty disk; rebuilding its blocks", "node", n.Name, "tenant", e.Old.Tenant)
	case e.Old.State != n.State:
		t.Log.Info("node is "+string(n.State), "node", n.Name, "tenant", n.Tenant, "addr", n.Addr)
	}
	if n.State == inventory.Live && n.Trouble == "" {
		t.recorder.Observe(n.Tenant, n.Usage)
	}
	if n.State != inventory.Live || n.Draining || n.Hibernating() {
		t.scheduler.RemoveNode(n.Name)
		return
	}
	t.scheduler.UpdateNode(scheduler.Node{
		Name: n.Name, Tenant: n.Tenant, Rack: n.Rack, Capacity: n.Capacity, Reserve: n.Reserve, Overcommit: n.Overcommit, Headroom: n.Headroom, Usage: n.Usage,
	})
}

func (t *term) run(ctx context.Context, lapsed <-chan struct{}) error {
	calls := rpc.NewServer(t.credential, t.gate)
	wire.RegisterFilesServer(calls, t.files)
	wire.RegisterJobsServer(calls, t.jobs)
	wire.RegisterFleetServer(calls, fleet{term: t})
	wire.RegisterClusterServer(calls, operations{term: t})
	door := rpc.NewListener(t.addr)
	t.door.Store(door)

	parts, ctx := errgroup.WithContext(ctx)
	for _, run := range []func(context.Context) error{t.nodes.Run, t.recorder.Run, t.catalog.Run, t.repairer.Run, t.files.Run, t.jobs.Run} {
		parts.Go(func() error { return run(ctx) })
	}
	parts.Go(func() error {
		t.scheduler.Run(ctx)
		return nil
	})
	parts.Go(func() error { return calls.Serve(door) })
	parts.Go(func() error {
		select {
		case <-lapsed:
			return errors.New("the leader's lease has lapsed")
		case <-ctx.Done():
			return nil
		}
	})

	t.Log.Info("server is ready", "addr", t.Advertise, "cluster", t.authority.Cluster())
	if t.Ready != nil {
		t.Ready(t.Advertise)
	}
	<-ctx.Done()
	t.door.Store(nil)
	calls.Stop()
	return parts.Wait()
}

// gate says who may call what. Files and jobs then check their own permissions.
func (t *term) gate(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
	in := func(service string) bool { return strings.HasPrefix(method, "/"+service+"/") }
	var allowed bool
	switch caller.Role {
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
			in(wire.Cluster_ServiceDesc.ServiceName) && (caller.Admin || forAllUsers[method])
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
	wire.Cluster_Status_FullMethodName:  true,
	wire.Cluster_Nodes_FullMethodName:   true,
	wire.Cluster_Tenants_FullMethodName: true,
	wire.Cluster_History_FullMethodName: true,
	wire.Cluster_Queues_FullMethodName:  true,
}
