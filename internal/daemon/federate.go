package daemon

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/ensemble"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/calendar"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/border"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/mover"
	"github.com/fallow/fallow/internal/storage/router"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// openFederation gives the term its session, and with that its part in the federation.
func (t *term) openFederation(ctx context.Context, cluster func() *topology.Map) error {
	var table *mount.Table
	if err := t.journal.View(func(v *journal.View) error {
		table = t.mounts.At(v)
		return nil
	}); err != nil {
		return err
	}
	t.border = &border.Border{Config: border.Config{
		Journal: t.journal, Mounts: t.mounts, Files: t.files, Cluster: cluster, Servers: t.member.Servers,
		Copy: func(ctx context.Context, name, folder string, tasks []*record.Split) (*wire.JobRef, error) {
			return t.jobs.Copy(ctx, name, folder, tasks)
		},
		CopyNow: func(ctx context.Context, folder string, tasks []*record.Split) error {
			return t.jobs.CopyNow(ctx, folder, tasks)
		},
	}}
	cfg := federation.Config{
		Credential: t.credential, Addr: t.Advertise, Subcluster: t.mounts.Self(), Timeout: t.Timeout,
		Table: table, Apply: t.apply, Describe: t.describe, Log: t.Log,
	}
	first := cfg.Subcluster == mount.Main
	if etcd, outside := t.member.Etcd(); first || len(outside) > 0 {
		cfg.Store = federation.NewStore(etcd, t.authority.Cluster(), first)
	}
	if !first {
		cfg.Main = slices.Concat(t.member.Main(), serversIn(t.Join))
	}
	t.session = federation.NewSession(cfg)
	t.border.Session, t.router = t.session, router.New(t.session, ownFiles{t.files, t.border})

	if first {
		return t.border.Rescue(ctx)
	}
	// One that has no table has no number either, and so can make no file.
	for wait := new(backoff.Backoff); t.session.Table().Version == 0; {
		if err := t.session.Sync(ctx); err != nil && t.session.Table().Version == 0 {
			t.Log.Warn("waiting for the mount table", "error", err)
		}
		if t.session.Table().Version == 0 && !wait.Wait(ctx) {
			return context.Cause(ctx)
		}
	}
	return nil
}

// apply stops the server if its subcluster has been removed. It would otherwise go on letting in
// users who have been revoked since, or pass for another subcluster of its name.
func (t *term) apply(ctx context.Context, next *mount.Table) error {
	if err := t.border.CheckPlace(next); err != nil {
		t.halt(err)
		return err
	}
	return t.border.Apply(ctx, next)
}

// serversIn returns the addresses in a credential file, if there is one.
func serversIn(path string) []string {
	if path != "" {
		if cred, err := auth.Load(path); err == nil {
			return cred.Servers()
		}
	}
	return nil
}

// describe adds the subcluster's space and load to its heartbeat.
func (t *term) describe(m *record.Member) {
	for _, n := range t.nodes.Nodes() {
		if n.State == inventory.Live {
			m.Nodes++
		}
		if n.State != inventory.Dead && !n.Draining {
			m.SpaceUsed, m.SpaceFree = m.SpaceUsed+n.SpaceUsed, m.SpaceFree+n.SpaceFree
		}
	}
	m.Load = t.files.Load(t.session.Table().Window()).Total
}

func mountsService(s *federation.Session) *mover.Service {
	return &mover.Service{Session: s, Slot: func(schedule string, after time.Time) (time.Time, error) {
		rule, err := calendar.Parse(schedule, time.UTC)
		if err != nil {
			return time.Time{}, err
		}
		return rule.Next(after), nil
	}}
}

// ownFiles are those of the leader's own subcluster.
type ownFiles struct {
	*meta.Manager
	border *border.Border
}

func (f ownFiles) SetAttributes(ctx context.Context, req *wire.SetAttributesRequest) (*wire.Empty, error) {
	resp, err := f.Manager.SetAttributes(ctx, req)
	if err != nil {
		return nil, err
	}
	return resp, f.border.Spread(ctx, req.Path)
}

// filesService has the leader be the router of its own tasks and nodes. Their calls about its own files
// then take no detour, and need neither a router nor etcd's mount table to be within reach.
func (t *term) filesService() *grpc.ServiceDesc {
	desc := wire.Files_ServiceDesc
	desc.Methods = slices.Clone(desc.Methods)
	for i, m := range wire.Files_ServiceDesc.Methods {
		desc.Methods[i].Handler = func(own any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			if auth.Caller(ctx).Federated && rpc.Relayed(ctx) == nil {
				own = t.router
			}
			return m.Handler(own, ctx, withinTicket(ctx, decode), intercept)
		}
	}
	return &desc
}

// store is the leader's end of other members' calls about the federation's state.
func (t *term) store() wire.StoreServer {
	if t.session.Store == nil {
		return federation.NoStore{}
	}
	return t.session.Store
}

// joining lets in routers and the servers of other subclusters, as well as standbys.
type joining struct {
	wire.ServersServer
	*term
}

func (j joining) Join(ctx context.Context, req *wire.JoinRequest) (*wire.JoinResponse, error) {
	self := j.mounts.Self()
	if !req.Router && cmp.Or(req.Subcluster, self) == self {
		return j.ServersServer.Join(ctx, req)
	}
	if err := ensemble.CheckAddr(req.Addr, j.Advertise); err != nil {
		return nil, err
	}
	t, err := j.session.Edit(ctx, func(d *mount.Draft) error {
		if _, unknown := d.Subcluster(req.Subcluster); !req.Router && unknown != nil {
			if err := d.Found(req.Subcluster, req.Addr); err != nil {
				return err
			}
		}
		return j.border.Enter(ctx, d)
	})
	if err != nil {
		return nil, err
	}
	resp := &wire.JoinResponse{Authority: j.authority.Marshal(), Subcluster: req.Subcluster, Main: t.Subclusters[0].Servers}
	if req.Router {
		return resp, nil
	}
	switch sub, err := t.Subcluster(req.Subcluster); {
	case err != nil:
		return nil, err
	case !slices.Equal(sub.Servers, []string{req.Addr}):
		return &wire.JoinResponse{Ask: sub.Servers}, nil
	case sub.Started:
		return nil, fault.Newf(fs.ErrExist, "the subcluster %s has had its only server at %s, and an empty one cannot stand in for that; see `fallow restore`, or `fallow subclusters rm`", sub.Name, req.Addr)
	}
	if self == mount.Main {
		_, resp.Etcd = j.member.Etcd()
	}
	return resp, nil
}
