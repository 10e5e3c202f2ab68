package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/placement/rebalance"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/mover"
	"github.com/fallow/fallow/internal/wire"
)

type rebalanceReport struct {
	DryRun         bool               `json:"dry_run"`
	LoadWatermark  float64            `json:"load_watermark"`
	SpaceWatermark float64            `json:"space_watermark"`
	Subclusters    []rebalanceBalance `json:"subclusters"`
	Moves          []rebalanceMove    `json:"moves"`
	Postponed      int                `json:"postponed,omitempty"` // moves that are left to the next round
	Optimal        bool               `json:"optimal"`
	Warnings       []string           `json:"warnings"`
}

type rebalanceBalance struct {
	Name      string  `json:"name"`
	Capacity  int64   `json:"capacity"`
	Used      int64   `json:"used"`
	UsedAfter int64   `json:"used_after"`
	Load      float64 `json:"load"`
	LoadAfter float64 `json:"load_after"`
}

type rebalanceMove struct {
	Path  string  `json:"path"`
	From  string  `json:"from"`
	To    string  `json:"to"`
	Bytes int64   `json:"bytes"` // with copies and parity
	Load  float64 `json:"load"`
}

func rebalanceReportOf(plan *wire.Rebalancing, dryRun bool) rebalanceReport {
	r := rebalanceReport{
		DryRun: dryRun, LoadWatermark: plan.LoadWatermark, SpaceWatermark: plan.SpaceWatermark, Optimal: plan.Optimal, Postponed: int(plan.Postponed),
		Subclusters: []rebalanceBalance{}, Moves: []rebalanceMove{}, Warnings: append(append([]string{}, plan.Down...), plan.Over...),
	}
	for _, s := range plan.Subclusters {
		r.Subclusters = append(r.Subclusters, rebalanceBalance{s.Name, s.Capacity, s.Used, s.UsedAfter, round(s.Load), round(s.LoadAfter)})
	}
	for i, m := range plan.Moves {
		move := rebalanceMove{Path: m.Path, From: m.From, To: m.To}
		if i < len(plan.Relief) {
			move.Bytes, move.Load = plan.Relief[i].Bytes, round(plan.Relief[i].Load)
		}
		r.Moves = append(r.Moves, move)
	}
	return r
}

func exactPercent(fraction float64) string { return fmt.Sprintf("%.4g%%", 100*fraction) }

func (r rebalanceReport) print(w io.Writer) {
	table(w, r.Subclusters, "SUBCLUSTER CAPACITY USED AFTER CALLS/S AFTER", func(s rebalanceBalance) []any {
		share := func(used int64) string { return percent(float64(used) / float64(max(s.Capacity, 1))) }
		return []any{s.Name, size.Format(s.Capacity), share(s.Used), share(s.UsedAfter), fmt.Sprintf("%.1f", s.Load), fmt.Sprintf("%.1f", s.LoadAfter)}
	})
	fmt.Fprintf(w, "The watermarks are %s of the space and %g calls a second.\n", exactPercent(r.SpaceWatermark), r.LoadWatermark)
	if len(r.Moves) == 0 {
		fmt.Fprintln(w, "There is nothing to move.")
		return
	}
	fmt.Fprintln(w)
	table(w, r.Moves, "PATH FROM TO SPACE CALLS/S", func(m rebalanceMove) []any {
		return []any{m.Path, m.From, m.To, size.Format(m.Bytes), fmt.Sprintf("%.1f", m.Load)}
	})
	if r.Postponed > 0 {
		fmt.Fprintf(w, "%s more must wait for the next round.\n", count(r.Postponed, "move"))
	}
}

// planFlags gives cmd the settings that one round may have. Apply copies those that were given.
func planFlags(cmd *cobra.Command) (apply func(*record.Balancing)) {
	var given record.Balancing
	f := cmd.Flags()
	f.Float64Var(&given.Load, "load", rebalance.DefaultLoadWatermark, "the watermark of a subcluster's `calls` a second")
	f.Float64Var(&given.Space, "space", rebalance.DefaultSpaceWatermark, "the watermark of its space, as a `share` of the capacity")
	f.Float64SliceVar(&given.Weights, "weights", nil, "how much load, space, data moved and mounts count, as `L,S,D,M` (default 1,1,1,1)")
	f.Var((*sizeFlag)(&given.PruneBytes), "prune-size", "leave with its parent a folder that is smaller than this, and quieter than --prune-load (default a thousandth of the watermark)")
	f.Float64Var(&given.PruneLoad, "prune-load", 0, "see --prune-size")
	f.DurationVar((*time.Duration)(&given.TimeLimit), "time-limit", rebalance.DefaultTimeLimit, "how long to search for the best plan")
	// The server would take 0 for the default.
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if given.Load == 0 || given.Space == 0 {
			return usagef("a watermark must be over 0")
		}
		_, err := mover.SettingsOf(&given)
		return err
	}
	return func(b *record.Balancing) {
		setIf(f.Changed("load"), &b.Load, given.Load)
		setIf(f.Changed("space"), &b.Space, given.Space)
		setIf(f.Changed("weights"), &b.Weights, given.Weights)
		setIf(f.Changed("prune-size"), &b.PruneBytes, given.PruneBytes)
		setIf(f.Changed("prune-load"), &b.PruneLoad, given.PruneLoad)
		setIf(f.Changed("time-limit"), &b.TimeLimit, given.TimeLimit)
	}
}

func setIf[T any](given bool, field *T, value T) {
	if given {
		*field = value
	}
}

func (a *app) rebalanceCommand() *cobra.Command {
	var dryRun, detach bool
	var apply func(*record.Balancing)
	cmd := command("rebalance", "Move folders so that no subcluster stays over its load or space watermark",
		"fallow rebalance --dry-run\nfallow rebalance --space 0.6", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			settings, err := o.mounts.Balancing(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			apply(settings)
			plan, err := o.mounts.Rebalance(ctx, &wire.RebalanceRequest{Settings: settings, DryRun: dryRun})
			if err != nil {
				return err
			}
			r := rebalanceReportOf(plan, dryRun)
			err = a.print(r, func() { r.print(a.stdout) })
			for _, warning := range r.Warnings {
				fmt.Fprintln(a.stderr, "Warning:", printable(warning, ""))
			}
			if err != nil || dryRun || detach {
				return err
			}
			return a.followMoves(ctx, o, plan.Moves, func(m *wire.Migration) { fmt.Fprintln(a.stderr, moved(m)) })
		}))
	apply = planFlags(cmd)
	cmd.Flags().BoolVarP(&dryRun, "dry-run", "n", false, "only show the plan")
	cmd.Flags().BoolVarP(&detach, "detach", "d", false, "return once the moves are in the log")
	cmd.AddCommand(a.setBalancingCommand(), a.showBalancingCommand())
	return a.listing(cmd)
}

func (a *app) setBalancingCommand() *cobra.Command {
	var schedule string
	var window time.Duration
	var cmd *cobra.Command
	var apply func(*record.Balancing)
	cmd = command("set", "Change the rebalancer's settings, and have the routers run it on a schedule",
		"fallow rebalance set --schedule @hourly --load 20000\nfallow rebalance set --schedule off", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			settings, err := o.mounts.Balancing(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			apply(settings)
			setIf(cmd.Flags().Changed("window"), &settings.Window, int64(window))
			setIf(cmd.Flags().Changed("schedule"), &settings.Schedule, wire.Text(schedule))
			setIf(settings.Schedule == "off", &settings.Schedule, "")
			_, err = o.mounts.SetBalancing(ctx, settings)
			return err
		}))
	apply = planFlags(cmd)
	cmd.Flags().StringVar(&schedule, "schedule", "off", "a cron `line`, in UTC, or off")
	cmd.Flags().DurationVar(&window, "window", mount.DefaultWindow, "the time over which load is averaged; the busiest of the last twelve counts")
	return cmd
}

type balancingRow struct {
	Schedule      string    `json:"schedule"`
	Next          time.Time `json:"next,omitzero"`
	Load          float64   `json:"load"`
	Space         float64   `json:"space"`
	WindowSeconds float64   `json:"window_seconds"`
	Weights       []float64 `json:"weights"`
	PruneSize     int64     `json:"prune_size,omitempty"`
	PruneLoad     float64   `json:"prune_load,omitempty"`
	LimitSeconds  float64   `json:"time_limit_seconds"`
}

func (a *app) showBalancingCommand() *cobra.Command {
	return a.listing(command("show", "Show the rebalancer's settings", "fallow rebalance show", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
		b, err := o.mounts.Balancing(ctx, &wire.Empty{})
		if err != nil {
			return err
		}
		window, limit := cmp.Or(time.Duration(b.Window), mount.DefaultWindow), cmp.Or(time.Duration(b.TimeLimit), rebalance.DefaultTimeLimit)
		row := balancingRow{
			Schedule: cmp.Or(b.Schedule, "off"), Load: cmp.Or(b.Load, rebalance.DefaultLoadWatermark), Space: cmp.Or(b.Space, rebalance.DefaultSpaceWatermark),
			WindowSeconds: window.Seconds(), Weights: b.Weights, PruneSize: b.PruneBytes, PruneLoad: b.PruneLoad, LimitSeconds: limit.Seconds(),
		}
		setIf(b.Next != 0, &row.Next, time.Unix(0, b.Next))
		setIf(b.Weights == nil, &row.Weights, []float64{1, 1, 1, 1})
		return a.print(row, func() {
			fields(a.stdout, "Schedule", row.Schedule, "Next", clock(row.Next), "Load watermark", fmt.Sprintf("%g calls a second, over %v", row.Load, window),
				"Space watermark", exactPercent(row.Space), "Weights", strings.Trim(fmt.Sprint(row.Weights), "[]"),
				"Prune size", (*sizeFlag)(&row.PruneSize).String(), "Prune load", strings.TrimPrefix(fmt.Sprint(row.PruneLoad, " "), "0 "), "Time limit", limit)
		})
	})))
}
