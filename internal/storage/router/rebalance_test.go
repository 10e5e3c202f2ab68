package router_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

func TestRebalancing(t *testing.T) {
	t.Parallel()
	ctx, f := t.Context(), daemontest.Federate(t, 0, "east")
	for name, c := range f.Subclusters {
		c.Add(daemon.AgentConfig{Name: name + "-1", Space: 100 << 20})
	}
	f.AddRouter()
	f.Mount("/spread", "main", "east")
	for p, size := range map[string]int{"/data/large/f": 6 << 20, "/data/enough/f": 3 << 20, "/data/small/f": 1 << 20, "/limited/in/f": 2<<20 + 1<<19, "/limited/f": 2 << 20} {
		put(t, f.Client, p, make([]byte, size), nil)
	}
	// The cheapest folder to move is under a quota, and the one that is left has a second name.
	must(wire.NewFilesClient(f.Router.Conn()).SetQuota(ctx, &wire.SetQuotaRequest{Path: "/limited", MaxNames: new(int64(100))}))
	must(f.Mounts.Add(ctx, &wire.Mount{Path: "/alias", Alias: "/data/enough"}))

	moves := func(plan *wire.Rebalancing) (paths []string) {
		for _, m := range plan.Moves {
			paths = append(paths, m.Path+" to "+m.To)
		}
		return paths
	}
	req := &wire.RebalanceRequest{DryRun: true}
	if plan := must(f.Mounts.Rebalance(ctx, req)); len(plan.Moves) > 0 || plan.Subclusters[0].Used != 14<<20+1<<19 {
		t.Fatalf("under the watermarks the plan is %v", plan)
	}
	req.Settings = &record.Balancing{Space: 0.122, Weights: []float64{0, 0, 1, 0.01}}
	want := []string{"/data/enough to east"}
	if plan := must(f.Mounts.Rebalance(ctx, req)); !slices.Equal(moves(plan), want) || len(must(f.Mounts.Migrations(ctx, &wire.Empty{})).Migrations) > 0 {
		t.Fatalf("a dry run has planned %v, want %v and no move", plan, want)
	}
	req.DryRun = false
	if m := f.AwaitMove(must(f.Mounts.Rebalance(ctx, req)).Moves[0].Id); m.Step != "done" || m.Path != "/data/enough" {
		t.Fatalf("the move has ended as %v", m)
	}
	if plan := must(f.Mounts.Rebalance(ctx, req)); len(plan.Moves) > 0 {
		t.Fatalf("a second round would make the moves %v", moves(plan))
	}

	// Of two routers, one takes each slot. Each folder alone is under the watermark of 300 calls.
	must(f.Mounts.SetBalancing(ctx, &record.Balancing{Schedule: "@every 1s", Load: 0.5, Window: int64(10 * time.Minute)}))
	for range 200 {
		must(f.Client.Stat(ctx, "/data/large/f"))
		must(f.Client.Stat(ctx, "/data/small/f"))
	}
	daemontest.Eventually(t, func() error {
		list := must(f.Mounts.Migrations(ctx, &wire.Empty{})).Migrations
		if len(list) != 2 || list[1].Path != "/data/small" || list[1].Step != "done" {
			return fmt.Errorf("the moves are %v", list)
		}
		return nil
	})
}
