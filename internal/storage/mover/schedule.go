package mover

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/placement/rebalance"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// KeepSchedule rebalances at the slots of the federation's schedule, until ctx ends. Each
// slot goes to the router that first moves the schedule on, and none is made up for.
func (s *Service) KeepSchedule(ctx context.Context) error {
	for {
		if b := s.Session.Table().Balancing; b.GetNext() != 0 && time.Now().UnixNano() >= b.Next && s.Session.Check() == nil {
			if err := s.takeSlot(ctx, b); err != nil && ctx.Err() == nil {
				s.Session.Log.Warn("the scheduled rebalancing has not taken place", "error", err)
			}
		}
		select {
		case <-s.Session.News():
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *Service) takeSlot(ctx context.Context, b *record.Balancing) error {
	next, err := s.Slot(b.Schedule, time.Now())
	if err != nil {
		return err
	}
	var taken bool
	_, err = s.Session.Edit(ctx, func(d *mount.Draft) error {
		if taken = proto.Equal(d.Balancing, b); taken {
			d.Balancing.Next = max(next.UnixNano(), 0)
		}
		return nil
	})
	if err != nil || !taken || !s.stressed(b) || checkSettled(s.Session.Table()) != nil {
		return err
	}
	plan, err := s.Rebalance(federation.AsAdmin(ctx), &wire.RebalanceRequest{Settings: b})
	if err == nil {
		s.Session.Log.Info("rebalancing", "moves", len(plan.Moves), "left over", plan.Over, "down", plan.Down)
	}
	return err
}

// stressed goes by the heartbeats, so that no namespace is walked while all is well.
func (s *Service) stressed(b *record.Balancing) bool {
	load, space := cmp.Or(b.Load, rebalance.DefaultLoadWatermark), cmp.Or(b.Space, rebalance.DefaultSpaceWatermark)
	return slices.ContainsFunc(s.Session.Members(), func(m *record.Member) bool {
		return m.Load > load || float64(m.SpaceUsed) > space*float64(m.SpaceUsed+m.SpaceFree)
	})
}
