package mover

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement/rebalance"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// maxPlanned leaves room in the log for renames. The next round does the rest of a longer plan.
const maxPlanned = 128

// SettingsOf returns the rebalancer's, or says what is wrong with them.
func SettingsOf(b *record.Balancing) (s rebalance.Settings, err error) {
	s = rebalance.Settings{
		LoadWatermark: b.GetLoad(), SpaceWatermark: b.GetSpace(), PruneBytes: b.GetPruneBytes(), PruneLoad: b.GetPruneLoad(), TimeLimit: time.Duration(b.GetTimeLimit()),
	}
	switch w := b.GetWeights(); {
	case len(w) == 4:
		s.Weights = rebalance.Weights{Load: w[0], Space: w[1], Moved: w[2], Entries: w[3]}
	case len(w) > 0:
		return s, fault.Newf(fs.ErrInvalid, "there are four weights, not %d: for load, space, data moved and mounts", len(w))
	}
	switch err := s.Check(); {
	case err != nil:
		return s, fault.Newf(fs.ErrInvalid, "%v", err)
	case s.TimeLimit > time.Minute:
		return s, fault.Newf(fs.ErrInvalid, "the time limit is %v; give at most a minute", s.TimeLimit)
	case b.GetWindow() != 0 && (b.Window < int64(time.Second) || b.Window > int64(24*time.Hour)):
		return s, fault.Newf(fs.ErrInvalid, "the window is %v; give from 1s to 24h", time.Duration(b.Window))
	}
	return s, nil
}

// Balancing implements wire.MountsServer.
func (s *Service) Balancing(ctx context.Context, _ *wire.Empty) (*record.Balancing, error) {
	return cmp.Or(s.table(ctx).Balancing, new(record.Balancing)), nil
}

// SetBalancing implements wire.MountsServer.
func (s *Service) SetBalancing(ctx context.Context, b *record.Balancing) (*wire.Empty, error) {
	if _, err := SettingsOf(b); err != nil {
		return nil, err
	} else if s.table(ctx).Version == 0 {
		return nil, errNoRouter
	} else if b.Next = 0; b.Schedule != "" {
		next, err := s.Slot(b.Schedule, time.Now())
		if err != nil {
			return nil, fault.Newf(fs.ErrInvalid, "%v", err)
		}
		b.Next = next.UnixNano()
	}
	_, err := s.Session.Edit(ctx, func(d *mount.Draft) error {
		d.Balancing = b
		return nil
	})
	return &wire.Empty{}, err
}

// Rebalance implements wire.MountsServer.
func (s *Service) Rebalance(ctx context.Context, req *wire.RebalanceRequest) (*wire.Rebalancing, error) {
	settings, err := SettingsOf(req.Settings)
	if err != nil {
		return nil, err
	}
	t, resp := s.table(ctx), new(wire.Rebalancing)
	// An earlier try of the call may have logged its plan.
	call, _ := rpc.CallID(ctx)
	for _, op := range slices.Concat(t.Past, t.Operations) {
		if op.Call == call && call != "" && op.Kind == record.Operation_MOVE {
			resp.Moves = append(resp.Moves, s.describe(op))
		}
	}
	if len(resp.Moves) > 0 {
		return resp, nil
	} else if err := checkSettled(t); err != nil {
		return nil, err
	}

	subclusters, folders, down := survey(ctx, s.Session, t)
	plan, err := rebalance.Solve(ctx, subclusters, folders, settings)
	if err := cmp.Or(context.Cause(ctx), err); err != nil {
		return nil, err
	}
	resp = describePlan(plan, settings)
	resp.Down = down
	moves := plan.Moves[:min(len(plan.Moves), maxPlanned)]
	var ops []*record.Operation
	for _, m := range moves {
		op := mount.NewMove(m.Path, m.To, record.Mount_REBALANCER)
		op.Source, op.User, op.Call, ops = m.From, auth.Caller(ctx).Name, call, append(ops, op)
	}
	if !req.DryRun && len(ops) > 0 {
		if ops, err = s.carryOut(ctx, plan.Keep, ops); err != nil {
			return nil, err
		}
	}
	for _, op := range ops {
		resp.Moves = append(resp.Moves, s.describe(op))
	}
	for _, m := range moves {
		resp.Relief = append(resp.Relief, &wire.Rebalancing_Relief{Bytes: m.Bytes, Load: m.Load})
	}
	resp.Postponed = uint32(len(plan.Moves) - len(moves))
	return resp, nil
}

// checkSettled refuses to plan on figures that are about to change, which also keeps two
// rebalancers from working at once.
func checkSettled(t *mount.Table) error {
	for _, op := range t.Operations {
		if op.Kind == record.Operation_MOVE && op.Mount.Origin != record.Mount_RENAME {
			return fault.Newf(fault.ErrLeased, "%s is being moved; rebalance once the moves have ended, see `fallow mounts moves`", op.Paths[0])
		}
	}
	return nil
}

// survey returns the rebalancer's input. Nothing moves from or to a subcluster that is down.
func survey(ctx context.Context, s *federation.Session, t *mount.Table) (subclusters []rebalance.Subcluster, folders []rebalance.Folder, down []string) {
	censuses, errs := federation.Each(t.Names(), func(name string) (*wire.Census, error) {
		if name == s.Subcluster && t.Version == 0 {
			return new(wire.Census), nil // which is alone, and has no address in the table
		} else if err := s.Await(ctx, t.Version, name); err != nil {
			return nil, err
		}
		return wire.NewSubclusterClient(s.Conn(name)).Survey(ctx, &wire.TableVersion{Version: t.Version})
	})
	listed := map[string]bool{}
	for i, name := range t.Names() {
		c := censuses[i]
		if errs[i] != nil {
			c, down = nil, append(down, wire.Text(errs[i].Error()))
		}
		subclusters = append(subclusters, rebalance.Subcluster{Name: name, Capacity: c.GetCapacity(), Used: c.GetUsed(), Load: c.GetLoad()})
		for _, f := range c.GetFolders() {
			if !listed[f.Path] && t.Home(f.Path) == name { // or else the table has changed since
				listed[f.Path] = true
				folders = append(folders, rebalance.Folder{Path: f.Path, Subcluster: name, Bytes: f.Bytes, Load: f.Load, Mount: t.At(f.Path) != nil || f.Path == "/", Pinned: f.Pinned})
			}
		}
	}
	// Spread folders, aliases and the roots of subclusters stay as they are.
	for _, m := range t.Mounts {
		if !listed[m.Path] {
			folders = append(folders, rebalance.Folder{Path: m.Path, Subcluster: cmp.Or(t.Home(m.Path), t.Host(m.Path)), Mount: true, Pinned: true})
		}
	}
	return subclusters, folders, down
}

func describePlan(plan rebalance.Plan, settings rebalance.Settings) *wire.Rebalancing {
	resp := &wire.Rebalancing{
		Optimal: plan.Optimal, LoadWatermark: cmp.Or(settings.LoadWatermark, rebalance.DefaultLoadWatermark), SpaceWatermark: cmp.Or(settings.SpaceWatermark, rebalance.DefaultSpaceWatermark),
	}
	for i, before := range plan.Before {
		after := plan.After[i]
		resp.Subclusters = append(resp.Subclusters, &wire.Rebalancing_Subcluster{
			Name: before.Name, Capacity: before.Capacity, Used: before.Used, UsedAfter: after.Used, Load: before.Load, LoadAfter: after.Load,
		})
	}
	for _, over := range plan.Over {
		resp.Over = append(resp.Over, fmt.Sprintf("%s stays over its %s watermark: %s", over.Subcluster, over.Watermark, over.Reason))
	}
	return resp
}

// carryOut mounts what is to stay, and then logs all moves in one step.
func (s *Service) carryOut(ctx context.Context, keep []rebalance.Entry, moves []*record.Operation) (logged []*record.Operation, err error) {
	if !s.routed() {
		return nil, errNoRouter
	}
	for i := 0; i < len(keep) && err == nil; i++ {
		m := &record.Mount{Path: keep[i].Path, Subclusters: []string{keep[i].Subcluster}, Origin: record.Mount_REBALANCER}
		err = s.Session.Operate(federation.AsAdmin(ctx), &record.Operation{Kind: record.Operation_MOUNT, Paths: []string{m.Path}, Mount: m})
	}
	if err == nil {
		_, err = s.Session.Edit(ctx, func(d *mount.Draft) (err error) {
			logged, err = make([]*record.Operation, len(moves)), checkSettled(d.Old)
			for i := 0; i < len(moves) && err == nil; i++ {
				logged[i], err = d.Log(moves[i])
			}
			return err
		})
	}
	if err != nil {
		_, _ = s.Session.Edit(context.WithoutCancel(ctx), func(d *mount.Draft) error { // or else the next move to end does it
			d.DropNeedless()
			return nil
		})
	}
	return logged, err
}
