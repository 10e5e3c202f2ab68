package mover

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/router"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// A Service answers operators' calls about the federation, and rebalances it.
type Service struct {
	wire.UnimplementedMountsServer
	Session *federation.Session
	// Slot returns the first slot of a cron line after a time.
	Slot func(schedule string, after time.Time) (time.Time, error)
}

// table returns the latest, or if etcd is out of reach, the last that was seen.
func (s *Service) table(ctx context.Context) *mount.Table {
	_ = s.Session.Sync(ctx)
	return s.Session.Table()
}

func word(e fmt.Stringer) string { return strings.ToLower(e.String()) }

// shown keeps renames to admins, since their paths may lie in anybody's private folder.
func shown(ctx context.Context, m *record.Mount) bool {
	return m.Origin != record.Mount_RENAME || auth.Caller(ctx).Admin
}

// List implements wire.MountsServer.
func (s *Service) List(ctx context.Context, _ *wire.Empty) (*wire.MountList, error) {
	list := &wire.MountList{Mounts: []*wire.Mount{{Path: "/", Subclusters: []string{mount.Main}, Origin: word(record.Mount_ADMIN)}}}
	for _, m := range s.table(ctx).Mounts {
		if shown(ctx, m) {
			list.Mounts = append(list.Mounts, &wire.Mount{Path: m.Path, Subclusters: m.Subclusters, RootOf: m.RootOf, Alias: m.Alias, Origin: word(m.Origin)})
		}
	}
	return list, nil
}

// Add implements wire.MountsServer.
func (s *Service) Add(ctx context.Context, req *wire.Mount) (*wire.Empty, error) {
	m := &record.Mount{Path: req.Path, Subclusters: req.Subclusters, RootOf: req.RootOf, Alias: req.Alias}
	if t := s.table(ctx); m.Alias != "" && t.Plan(&record.Operation{Kind: record.Operation_MOUNT, Paths: []string{m.Path}, Mount: m}) == nil {
		info, err := router.New(s.Session, nil).Stat(ctx, &wire.PathRequest{Path: m.Alias})
		if err == nil && !info.Dir {
			err = fault.ErrNotDir
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", m.Alias, err)
		}
	}
	return s.operate(ctx, &record.Operation{Kind: record.Operation_MOUNT, Paths: []string{m.Path}, Mount: m})
}

// Remove implements wire.MountsServer.
func (s *Service) Remove(ctx context.Context, req *wire.UnmountRequest) (*wire.Empty, error) {
	return s.operate(ctx, &record.Operation{Kind: record.Operation_UNMOUNT, Paths: []string{req.Path}, Force: req.Force})
}

// operate returns once every router has acknowledged the change.
func (s *Service) operate(ctx context.Context, op *record.Operation) (*wire.Empty, error) {
	t := s.table(ctx)
	if t.Version == 0 {
		return nil, cmp.Or(t.Plan(op), errNoRouter)
	}
	// A move may take days, and so is not waited for.
	if rival := t.Rival(op, record.Operation_FROZEN); rival != nil && rival.Kind == record.Operation_MOVE && rival.Step < record.Operation_SWITCHED {
		return nil, fault.Newf(fault.ErrLeased, "%s is being moved; wait for that, or see `fallow mounts cancel`", rival.Paths[0])
	}
	if err := s.Session.Operate(ctx, op); err != nil {
		return nil, err
	}
	return &wire.Empty{}, s.Session.AwaitRouters(ctx, s.Session.Table().Layout)
}

var errNoRouter = fault.Newf(fs.ErrInvalid, "no router is running; start one with `fallow router`")

// routed reports whether there is a router to see to a move.
func (s *Service) routed() bool {
	return slices.ContainsFunc(s.Session.Routers(), func(m *record.Member) bool { return !s.Session.Silent(m) })
}

// Move implements wire.MountsServer.
func (s *Service) Move(ctx context.Context, req *wire.MoveRequest) (*wire.Migration, error) {
	op, err := s.log(ctx, mount.NewMove(req.Path, req.Subcluster, record.Mount_ADMIN))
	if err != nil {
		return nil, err
	}
	return s.describe(op), nil
}

// log puts a move in the log for ctx's caller, unless it is there or is sure to fail.
func (s *Service) log(ctx context.Context, op *record.Operation) (logged *record.Operation, err error) {
	op.User = auth.Caller(ctx).Name
	op.Call, _ = rpc.CallID(ctx)
	find := func(t *mount.Table) *record.Operation {
		for _, o := range slices.Concat(t.Operations, t.Past) {
			same := o.Kind == record.Operation_MOVE && o.Paths[0] == op.Paths[0] && target(o) == target(op)
			if same && (o.Step < record.Operation_DONE && o.Mount.Origin == op.Mount.Origin || o.Call == op.Call && op.Call != "") {
				return o
			}
		}
		return nil
	}
	t := s.table(ctx)
	if logged = find(t); logged != nil {
		return logged, nil
	} else if err := s.check(ctx, t, op); err != nil {
		return nil, err
	}
	_, err = s.Session.Edit(ctx, func(d *mount.Draft) (err error) {
		if logged = find(d.Old); logged == nil {
			logged, err = d.Log(op)
		}
		return err
	})
	return logged, err
}

func (s *Service) check(ctx context.Context, t *mount.Table, op *record.Operation) error {
	if err := t.Plan(op); err != nil {
		return err
	} else if !s.routed() {
		return errNoRouter
	} else if _, err := s.Session.Rehearse(ctx, op); err != nil {
		return err
	}
	sum, err := router.Route(ctx, s.Session, func(t *mount.Table) (*wire.Summary, error) {
		return wire.NewFilesClient(s.Session.RelayBy(t, t.Home(op.Paths[0]))).Summarize(ctx, &wire.PathRequest{Path: op.Paths[0]})
	})
	if err != nil {
		return err
	}
	nodes, err := wire.NewClusterClient(s.Session.Relay(target(op))).Nodes(ctx, &wire.Empty{})
	var free int64
	for _, n := range nodes.GetNodes() {
		if n.LastSeen == 0 && n.State != string(inventory.Dead) {
			return nil // its leader is new, and has yet to hear from it
		} else if n.State != string(inventory.Dead) {
			free += n.Status.GetSpaceFree()
		}
	}
	// No node has two copies of a byte.
	if sum.Stored = min(sum.Stored, sum.Bytes*int64(max(len(nodes.GetNodes()), 1))); err == nil && sum.Stored > free {
		err = fault.Newf(fault.ErrNoSpace, "%s takes %s with its copies, and the nodes of %s have %s free", op.Paths[0], size.Format(sum.Stored), target(op), size.Format(free))
	}
	return err
}

// Migrations implements wire.MountsServer.
func (s *Service) Migrations(ctx context.Context, _ *wire.Empty) (*wire.MigrationList, error) {
	t, list := s.table(ctx), new(wire.MigrationList)
	for _, op := range slices.Concat(t.Past, t.Operations) {
		if op.Kind == record.Operation_MOVE && shown(ctx, op.Mount) {
			list.Migrations = append(list.Migrations, s.describe(op))
		}
	}
	return list, nil
}

func (s *Service) describe(op *record.Operation) *wire.Migration {
	m := &wire.Migration{
		Id: op.Id, Path: op.Paths[0], From: op.Source, To: target(op), Step: word(op.Step), Origin: word(op.Mount.Origin), Job: op.Job,
		Recopies: op.Copies, Files: op.Files, Bytes: op.Bytes, Started: op.Started, Finished: op.Finished, Paused: op.Paused, Error: op.Error,
	}
	for _, member := range s.Session.Members() {
		if member.Name == op.Holder {
			m.Router = member.Addr
		}
	}
	return m
}

// Cancel implements wire.MountsServer.
func (s *Service) Cancel(ctx context.Context, req *wire.MoveRequest) (*wire.Empty, error) {
	_, err := s.Session.Edit(ctx, func(d *mount.Draft) error {
		err := fault.Newf(fs.ErrNotExist, "%s is not being moved; see `fallow mounts moves`", req.Path)
		for _, op := range slices.Backward(slices.Clone(d.Operations)) {
			switch {
			case op.Kind != record.Operation_MOVE || op.Paths[0] != req.Path:
			case op.Step < record.Operation_SWITCHED:
				d.Thaw(op)
				d.End(op.Id, fmt.Errorf("%s has cancelled it", auth.Caller(ctx).Name))
				err = nil
			case err != nil:
				err = fault.Newf(fs.ErrInvalid, "%s is in the subcluster %s by now; move it back instead", req.Path, target(op))
			}
		}
		return err
	})
	return &wire.Empty{}, err
}

// Subclusters implements wire.MountsServer.
func (s *Service) Subclusters(ctx context.Context, _ *wire.Empty) (*wire.SubclusterList, error) {
	t := s.table(ctx)
	list := &wire.SubclusterList{Version: t.Version}
	for _, sub := range t.Subclusters {
		m := s.Session.Leader(sub.Name)
		if sub.Name == s.Session.Subcluster { // which sends no heartbeats while it is alone
			m = s.Session.Self()
		}
		list.Subclusters = append(list.Subclusters, &wire.SubclusterInfo{
			Name: sub.Name, Servers: sub.Servers, Up: m != nil, Leader: m.GetAddr(), Nodes: m.GetNodes(), SpaceUsed: m.GetSpaceUsed(), SpaceFree: m.GetSpaceFree(), Load: m.GetLoad(),
		})
	}
	for _, m := range s.Session.Routers() {
		list.Routers = append(list.Routers, &wire.RouterInfo{Addr: m.Addr, Up: !s.Session.Silent(m), Version: m.Version})
	}
	return list, nil
}

// RemoveSubcluster implements wire.MountsServer.
func (s *Service) RemoveSubcluster(ctx context.Context, req *wire.RemoveSubclusterRequest) (*wire.Empty, error) {
	if t := s.table(ctx); req.Name != mount.Main && s.Session.Leader(req.Name) != nil {
		return nil, cmp.Or(t.Draft(time.Now()).Dissolve(req.Name, req.Force), fault.Newf(fs.ErrInvalid, "the subcluster %s is running; stop its servers first", req.Name))
	}
	_, err := s.Session.Edit(ctx, func(d *mount.Draft) error { return d.Dissolve(req.Name, req.Force) })
	return &wire.Empty{}, err
}
