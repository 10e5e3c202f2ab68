package daemon

import (
	"context"
	"math/rand/v2"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/bulletin"
	"github.com/fallow/fallow/internal/census"
	"github.com/fallow/fallow/internal/classify/catalog"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/ensemble"
	"github.com/fallow/fallow/internal/jobs/manager"
	tables "github.com/fallow/fallow/internal/jobs/sql/catalog"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/storage/border"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/repair"
	"github.com/fallow/fallow/internal/storage/router"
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
	leadership *ensemble.Term
	journal    *journal.Journal
	directory  *directory.Directory
	renewals   renewals
	audit      *audit.Log
	nodes      *inventory.Inventory
	recorder   *history.Recorder
	scheduler  *scheduler.Service
	catalog    *catalog.Catalog
	repairer   *repair.Repairer
	files      *meta.Manager
	jobs       *manager.Manager
	mounts     *mount.Mirror
	border     *border.Border
	session    *federation.Session
	router     *router.Router
	workspace  *workspace.Service
	census     *census.Census
	board      *bulletin.Board  // in the first subcluster
	reader     *bulletin.Reader // in the others
}

func (t *term) open(ctx context.Context) (err error) {
	if t.directory, err = directory.Open(ctx, t.journal); err != nil {
		return err
	}
	t.audit = audit.New(audit.Config{Dir: t.dir.path(AuditDir), Size: t.Access.auditSize(), Server: t.Advertise, Journal: t.journal, Logger: t.Log})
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

	maps := topology.New(t.nodes, t.catalog.Latest, t.tokenKey)
	maps.Encryption = t.Encryption
	cluster := maps.Map
	t.repairer = repair.New(t.journal, t.nodes, cluster, t.Log)
	t.mounts = &mount.Mirror{Name: t.member.Subcluster()}
	if t.files, err = meta.Open(ctx, t.journal, cluster, t.repairer, t.mounts); err != nil {
		return err
	}
	if err := t.openFederation(ctx, cluster); err != nil {
		return err
	}
	files := workspace.Files{Cluster: cluster, Mounts: t.mounts, Catalog: tables.Stored{}}
	t.workspace = &workspace.Service{Files: files, Journal: t.journal, Session: t.session}
	t.border.Publish = func(tx *journal.Tx, op *record.Operation) {
		if err := files.Commit(tx, op); err != nil {
			t.Log.Error("a part of a job's output is missing", "job", "job-"+record.FormatSerial(op.Publisher), "error", err)
		}
		t.jobs.Published(tx, op.Publisher)
	}
	t.jobs, err = manager.Open(manager.Config{
		Journal: t.journal, Files: files, Federation: &workspace.Federation{Service: t.workspace, Router: t.router}, Scheduler: t.scheduler,
		Nodes: t.nodes, Catalog: t.catalog, Authority: t.authority, Address: t.Advertise, Logger: t.Log,
	})
	if err != nil {
		return err
	}
	return t.openCommon(ctx)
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

// lead serves the term until ctx ends or a part fails. It calls relieve once it
// takes the server's new connections.
func (t *term) lead(ctx context.Context, relieve func()) error {
	err := t.open(ctx)
	if t.session != nil {
		defer t.session.Close()
	}
	if err != nil {
		return err
	}
	if err := t.writeCurrentCredentials(); err != nil {
		return err
	}
	// The audit log stops last, so that it hears of every call.
	defer t.audit.Start()()
	calls := t.signpost.Leader(t.credential, t.leadership.Number(), t.gate)
	services := common{audited{calls, t}, t}
	wire.RegisterServersServer(services, joining{t.leadership.Service(), t})
	services.RegisterService(t.filesService(), ownFiles{t.files, t.border})
	wire.RegisterJobsServer(services, t.jobs)
	wire.RegisterWorkspaceServer(services, t.workspace)
	wire.RegisterFleetServer(services, fleet{term: t})
	wire.RegisterClusterServer(services, operations{term: t})
	wire.RegisterAccessServer(services, access{term: t})
	wire.RegisterStoreServer(services, t.store())
	wire.RegisterSubclusterServer(services, t.border)
	wire.RegisterMountsServer(services, mountsService(t.session))
	stop := t.answer(calls)
	relieve()

	parts, ctx := errgroup.WithContext(ctx)
	for _, run := range []func(context.Context) error{t.nodes.Run, t.recorder.Run, t.catalog.Run, t.repairer.Run, t.files.Run, t.jobs.Run, t.session.Run, t.border.Run, t.census.Run, t.followCommon} {
		parts.Go(func() error { return run(ctx) })
	}
	parts.Go(func() error { return t.files.Convert(ctx, t.jobs.Convert) })
	parts.Go(func() error {
		t.scheduler.Run(ctx)
		return nil
	})

	t.Log.Info("server is ready", "addr", t.Advertise, "cluster", t.authority.Cluster())
	if t.Ready != nil {
		t.Ready(t.Advertise)
	}
	<-ctx.Done()
	stop()
	return parts.Wait()
}
