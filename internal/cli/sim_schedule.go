package cli

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/sim/plot"
	"github.com/fallow/fallow/internal/sim/schedule"
	"github.com/fallow/fallow/internal/sim/trace"
)

func (a *app) scheduleCommand() *cobra.Command {
	var (
		flags         simFlags
		cfg           schedule.Config
		mean, days    float64
		scaling, jobs string
	)
	cmd := command("schedule", "Run the same jobs under each scheduling policy, beside tenants that replay a trace",
		"fallow sim schedule --traces cpu.csv.gz --load 0.6\nfallow sim schedule --traces cpu.csv.gz --mean 0.3 --jobs jobs.csv --svg kills.svg",
		func(ctx context.Context, _ []string) error {
			switch {
			case !(mean >= 0 && mean < 1):
				return usagef("--mean is a fraction below 1, such as 0.3")
			case !(cfg.Load > 0 && cfg.Load <= 2):
				return usagef("--load is a share of the free cores, above 0 and up to 2, such as 0.6")
			case !(cfg.Widest > 0 && cfg.Widest <= 10):
				return usagef("--widest is a share of the free cores, above 0 and up to 10")
			case !(days > 0 && days <= 365):
				return usagef("--days must be above 0 and up to 365")
			case cfg.Nodes < 0 || cfg.Nodes > 50_000:
				return usagef("--nodes must be from 1 to 50000")
			}
			series, err := a.readTraces(ctx, &flags)
			if err != nil {
				return err
			}
			if cfg.Traces, err = trace.Prepare(series, mean, trace.Scaling(scaling)); err != nil {
				return err
			}
			if jobs != "" {
				r, err := a.open(ctx, jobs)
				if err != nil {
					return err
				}
				defer closeInput(r)
				if cfg.Shapes, err = schedule.ReadShapes(r, jobs); err != nil {
					return err
				}
			}
			cfg.Seed, cfg.Span = flags.seed, time.Duration(days*24*float64(time.Hour))
			report, err := schedule.Run(ctx, cfg)
			if err != nil {
				return err
			}
			if err := a.print(report, func() { printSchedule(a.stdout, cfg, report) }); err != nil {
				return err
			}
			return flags.plot(plot.Bars, scheduleCharts(cfg.Policies, report)...)
		})
	f := cmd.Flags()
	f.Float64Var(&mean, "mean", 0, "scale the traces to this mean CPU use (default as they are)")
	f.StringVar(&scaling, "scaling", string(trace.Linear), "how to scale them: linear or root")
	f.Float64Var(&cfg.Load, "load", 0.6, "the share of the free cores that jobs ask for, on average")
	f.Float64Var(&cfg.Widest, "widest", 0.05, "the share of the free cores that one stage may ask for")
	f.StringVar(&jobs, "jobs", "", "take the jobs' shapes from this `file`, with the columns job, stage, parents, instances, duration, cores and mem")
	f.IntVar(&cfg.Nodes, "nodes", 0, "nodes of 12 cores, dealt to the tenants in turn (default as many for each, and at least 100)")
	f.Float64Var(&days, "days", 3, "for how long jobs arrive after the 7 days of history, if the traces last")
	f.StringSliceVar(&cfg.Policies, "policy", schedule.Policies, "the `policies` to compare")
	f.BoolVar(&cfg.CloseEarly, "close-early", false, "let tasks that read stored input commit part of their work, under every policy")
	return a.simulation(cmd, &flags)
}

func printSchedule(w io.Writer, cfg schedule.Config, r *schedule.Report) {
	fmt.Fprintf(w, "A simulation of %s in %.1f days on %s of %s, which use %s of the CPU and leave %.0f cores.\n",
		count(r.Jobs, "job"), r.Days, count(r.Nodes, "node"), count(r.Tenants, "tenant"), percent(r.Mean), r.FreeCores)
	if cfg.Traces.Skipped > 0 {
		fmt.Fprintf(w, "Left out %s with too short a series.\n", count(cfg.Traces.Skipped, "tenant"))
	}
	if r.Widest > 0 {
		fmt.Fprintf(w, "Stages were cut to %s; see --widest.\n", count(r.Widest, "task"))
	}
	fmt.Fprintln(w)
	header := "POLICY TASKS KILLS CORE-HOURS WASTED MEAN-JOB P95-JOB UNFINISHED"
	if cfg.CloseEarly {
		header += " CLOSES"
	}
	table(w, cfg.Policies, header, func(policy string) []any {
		x := r.Policies[policy]
		row := []any{
			policy, x.Tasks, x.Kills, fmt.Sprintf("%.0f", x.UsefulCoreSeconds/3600), fmt.Sprintf("%.1f", x.WastedCoreSeconds/3600),
			fmt.Sprintf("%.0fs", x.MeanJobSeconds), fmt.Sprintf("%.0fs", x.P95JobSeconds), x.Unfinished,
		}
		if cfg.CloseEarly {
			row = append(row, *x.Closes)
		}
		return row
	})
}

func scheduleCharts(policies []string, r *schedule.Report) []plot.Chart {
	label := fmt.Sprintf("simulated: %s on %s", count(r.Jobs, "job"), count(r.Nodes, "node"))
	charts := []plot.Chart{
		{Title: "Tasks killed", YLabel: "kills"},
		{Title: "Work lost to kills", YLabel: "core-hours"},
		{Title: "Mean time of a job", YLabel: "seconds"},
	}
	for _, policy := range policies {
		x := r.Policies[policy]
		if x.Closes != nil {
			charts[1].Title = "Work lost to kills and closes"
		}
		for i, y := range []float64{float64(x.Kills), x.WastedCoreSeconds / 3600, x.MeanJobSeconds} {
			charts[i].X, charts[i].XLabel = policies, label
			addPoint(&charts[i], charts[i].YLabel, y)
		}
	}
	return charts
}
