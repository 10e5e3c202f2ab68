package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/placement/rebalance"
	"github.com/fallow/fallow/internal/sim/federation"
	"github.com/fallow/fallow/internal/sim/plot"
	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/size"
)

const (
	federationNodes = 20_000
	// A tenth of the blocks of sim durability, repaired at a tenth of its rate,
	// take as long to repair.
	federationBlocksPerNode, federationRepairRate = blocksPerNode / 10, 3
)

func (a *app) simFederationCommand() *cobra.Command {
	var (
		flags simFlags
		cfg   = federation.Config{DeadAfter: daemon.DefaultDeadAfter, Reserve: daemon.DefaultReserve}
		mean  float64
		cmd   *cobra.Command
	)
	cmd = command("federation", "Compare ways to divide a fleet into subclusters, and to rebalance folders between them",
		"fallow sim federation --nodes 50000 --traces cpu.csv.gz\nfallow sim federation --nodes 40000 --blocks 0 --trials 50 --skew 1.5",
		func(ctx context.Context, _ []string) error {
			switch {
			case flags.traces != "":
				series, err := a.readTraces(ctx, &flags)
				if err != nil {
					return err
				}
				if cfg.Traces, err = trace.Prepare(series, mean, trace.Linear); err != nil {
					return err
				}
			case cmd.Flags().Changed("mean"):
				return usagef("--mean scales traces, so it needs --traces")
			}
			unlessGiven := func(flag string, value *int, otherwise int) {
				if !cmd.Flags().Changed(flag) {
					*value = otherwise
				}
			}
			unlessGiven("tenants", &cfg.Tenants, max(cfg.Nodes/nodesPerTenant, leastTenants))
			unlessGiven("subclusters", &cfg.Subclusters, max(2, (cfg.Nodes+simNodes-1)/simNodes))
			unlessGiven("blocks", &cfg.Blocks, federationBlocksPerNode*cfg.Nodes)
			cfg.Seed = flags.seed
			report, err := federation.Run(ctx, cfg)
			if err != nil {
				return err
			}
			if err := a.print(report, func() { printSimFederation(a.stdout, report) }); err != nil {
				return err
			}
			return flags.plot(plot.Bars, simFederationCharts(report)...)
		})
	shapeFlags(cmd, &cfg.Shape)
	f := cmd.Flags()
	cfg.Nodes, f.Lookup("nodes").DefValue = federationNodes, fmt.Sprint(federationNodes)
	f.IntVar(&cfg.Subclusters, "subclusters", 0, fmt.Sprintf("subclusters (default one for %d nodes, and at least 2)", simNodes))
	f.IntVar(&cfg.Tenants, "tenants", 0, fmt.Sprintf("tenants (default one for %d nodes, and at least %d)", nodesPerTenant, leastTenants))
	f.IntVar(&cfg.Blocks, "blocks", 0, fmt.Sprintf("blocks; 0 leaves out durability and availability, which take longest (default %d for each node)", federationBlocksPerNode))
	f.IntVar(&cfg.Days, "days", 30, "days of reimages")
	f.IntVar(&cfg.RepairRate, "repair-rate", federationRepairRate, "blocks an hour that a node sends for repair")
	f.Float64Var(&mean, "mean", 0.5, "mean CPU `use` to scale the traces to; 0 leaves them as they are")
	f.IntVar(&cfg.Folders, "folders", 200, "folders in the namespace")
	f.IntVar(&cfg.Depth, "depth", 3, "levels of folders")
	f.Float64Var(&cfg.Skew, "skew", 1, "the `exponent` of Zipf's law for the load of top-level folders")
	f.Float64Var(&cfg.Coupling, "coupling", 0, "how far a folder's size follows its load, from 0 (not at all) to 1 (in proportion)")
	f.IntVar(&cfg.Trials, "trials", 0, "also compare the rebalancers on this many namespaces")
	f.DurationVar(&cfg.TimeLimit, "time-limit", 0, fmt.Sprintf(
		"end each search by the clock, as production does after %v, so that runs may differ (default a fixed amount of work)", rebalance.DefaultTimeLimit))
	return a.simulation(cmd, &flags)
}

func printSimFederation(w io.Writer, r *federation.Report) {
	fmt.Fprintf(w, "%s (%s, %s, %s) in %s.\n", count(r.Nodes, "node"), count(r.Tenants, "tenant"),
		count(r.Envs, "environment"), count(r.Racks, "rack"), count(r.Subclusters, "subcluster"))
	fmt.Fprint(w, "ADD and REMOVE are the data that moves when a subcluster is added, or the largest removed.\n\n")
	table(w, r.Assignments, "ASSIGNMENT NODES FEWEST-ENVS LARGEST-ENV SPLIT-RACKS ADD REMOVE", func(x federation.Assignment) []any {
		return []any{
			x.Name, fmt.Sprint(x.LeastNodes, "-", x.MostNodes), x.LeastEnvs, percent(x.LargestEnv), x.SplitRacks,
			smallPercent(x.MovedOnAdd), smallPercent(x.MovedOnRemove),
		}
	})
	if r.Blocks > 0 {
		fmt.Fprintf(w, "\n%s of 3 replicas, through %s in %s, modelled on published rates.\n\n", count(r.Blocks, "block"), count(r.Wipes, "reimage"), count(r.Days, "day"))
		table(w, r.Assignments, "ASSIGNMENT REFUSED LOST LAST-COPY FAILED-READS", func(x federation.Assignment) []any {
			failed := "-"
			if x.Storage.FailedReads != nil {
				failed = smallPercent(*x.Storage.FailedReads)
			}
			return []any{x.Name, x.Storage.Refused, x.Storage.Lost, x.Storage.LastCopy, failed}
		})
	}
	fmt.Fprintf(w, "\n%s of %s, with modelled load and sizes. OVER counts the watermarks still exceeded.\n\n", count(r.Folders, "folder"), size.Format(r.Bytes))
	table(w, r.Rebalancing, "WATERMARKS REBALANCER LOAD SPACE MOVED ENTRIES OVER", func(x federation.Rebalance) []any {
		return []any{
			simWatermarks(x), x.Rebalancer, fmt.Sprintf("%.0f-%.0f", x.LeastLoad, x.PeakLoad),
			fmt.Sprintf("%.0f-%s", 100*x.LeastSpace, percent(x.MostSpace)), size.Format(x.Moved), x.Entries, x.Over,
		}
	})
	if r.Trials != nil {
		printSimTrials(w, r.Trials)
	}
}

func printSimTrials(w io.Writer, t *federation.Trials) {
	fmt.Fprintf(w, "\nOf %s, %d had a subcluster over %d calls a second.\n", count(t.Count, "namespace"), t.Stressed, rebalance.DefaultLoadWatermark)
	if t.Stressed == 0 {
		return
	}
	fmt.Fprintf(w, "Greedy brought all under that in %d, and the MILP in %d; %d of its plans were proven best.\n", t.GreedyMet, t.MILPMet, t.Optimal)
	fmt.Fprintf(w, "Greedy moved %.1f times the MILP's data at the median, and from %.1f to %.1f times.\n", t.MedianRatio, t.LeastRatio, t.MostRatio)
	if t.LongestSeconds > 0 {
		fmt.Fprintf(w, "The MILP took at most %.2f s.\n", t.LongestSeconds)
	}
}

func simWatermarks(x federation.Rebalance) string {
	load, space := "-", "-"
	if x.LoadWatermark > 0 {
		load = fmt.Sprintf("%.0f/s", x.LoadWatermark)
	}
	if x.SpaceWatermark > 0 {
		space = percent(x.SpaceWatermark)
	}
	return load + ", " + space
}

func simFederationCharts(r *federation.Report) []plot.Chart {
	resizing := plot.Chart{Title: "Data moved when the subclusters change", XLabel: count(r.Subclusters, "subcluster"), YLabel: "% of data"}
	for _, x := range r.Assignments {
		resizing.X = append(resizing.X, x.Name)
		addPoint(&resizing, "one added", 100*x.MovedOnAdd)
		addPoint(&resizing, "largest removed", 100*x.MovedOnRemove)
	}
	rebalancing := plot.Chart{Title: "Data moved by rebalancing", XLabel: "load watermark, calls a second", YLabel: "% of data"}
	for _, x := range r.Rebalancing {
		if x.LoadWatermark == 0 || x.SpaceWatermark > 0 {
			continue
		}
		if x.Rebalancer == "milp" {
			rebalancing.X = append(rebalancing.X, fmt.Sprint(x.LoadWatermark))
		}
		addPoint(&rebalancing, x.Rebalancer, 100*float64(x.Moved)/float64(r.Bytes))
	}
	return []plot.Chart{resizing, rebalancing}
}
