package cli

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/sim/availability"
	"github.com/fallow/fallow/internal/sim/durability"
	"github.com/fallow/fallow/internal/sim/fleet"
	"github.com/fallow/fallow/internal/sim/outage"
	"github.com/fallow/fallow/internal/sim/plot"
	"github.com/fallow/fallow/internal/sim/trace"
)

const (
	simNodes       = 4000
	blocksPerNode  = 1000
	nodesPerTenant = 10
	// leastTenants gives a small fleet the environments that four replicas need.
	leastTenants = 60
)

func (a *app) simStorageCommands() []*cobra.Command {
	return []*cobra.Command{a.durabilityCommand(), a.availabilityCommand()}
}

func shapeFlags(cmd *cobra.Command, s *fleet.Shape) {
	cmd.Flags().IntVar(&s.Nodes, "nodes", simNodes, fmt.Sprintf("nodes, in racks of %d", fleet.RackSize))
	cmd.Flags().IntVar(&s.Adjacent, "adjacent", fleet.RackSize/4, "nodes of an environment that stand side by side in a rack; 1 scatters them")
}

// codingsFlag adds --coding, and returns a function that reads it for a fleet of
// the given size.
func codingsFlag(cmd *cobra.Command) func(nodes int) ([]fleet.Coding, error) {
	names := cmd.Flags().StringSlice("coding", []string{"6+3"}, "erasure `codings` to compare beside replicas, as data+parity shards; \"replicas\" adds none")
	return func(nodes int) (codings []fleet.Coding, _ error) {
		for _, name := range *names {
			parsed, err := client.ParseCoding(name)
			if err != nil {
				return nil, usageError{err}
			}
			c := fleet.Coding{Data: parsed.Data, Parity: parsed.Parity}
			// A fleet too small for the default is still good for replicas.
			wanted := cmd.Flags().Changed("coding") || c.Data+c.Parity <= nodes
			if wanted && c.Data > 0 && !slices.Contains(codings, c) {
				codings = append(codings, c)
			}
		}
		return codings, nil
	}
}

func (a *app) durabilityCommand() *cobra.Command {
	var (
		flags   simFlags
		cfg     durability.Config
		faults  string
		codings func(nodes int) ([]fleet.Coding, error)
		cmd     *cobra.Command
	)
	unlessGiven := func(flag string, value *int, otherwise int) {
		if !cmd.Flags().Changed(flag) {
			*value = otherwise
		}
	}
	cmd = command("durability", "Count the blocks lost to wiped disks, under HDFS's placement and Fallow's",
		"fallow sim durability --nodes 1000 --svg lost.svg\nfallow sim durability --faults faults.csv --nodes 400",
		func(ctx context.Context, _ []string) (err error) {
			if faults != "" {
				if cfg.Faults, err = a.readFaults(ctx, faults, &flags); err != nil {
					return err
				}
				unlessGiven("nodes", &cfg.Nodes, max(cfg.Faults.Servers(), fleet.MaxCopies))
				unlessGiven("days", &cfg.Days, int(cfg.Faults.Span/outage.Day)+1)
			}
			if flags.traces != "" {
				series, err := a.readTraces(ctx, &flags)
				if err != nil {
					return err
				}
				if cfg.Traces, err = trace.Prepare(series, 0, trace.Linear); err != nil {
					return err
				}
			}
			unlessGiven("tenants", &cfg.Tenants, max(cfg.Nodes/nodesPerTenant, min(cfg.Nodes, leastTenants)))
			unlessGiven("blocks", &cfg.Blocks, blocksPerNode*cfg.Nodes)
			if cfg.Codings, err = codings(cfg.Nodes); err != nil {
				return err
			}
			cfg.Seed = flags.seed
			report, err := durability.Run(ctx, cfg)
			if err != nil {
				return err
			}
			if err := a.print(report, func() { printDurability(a.stdout, report) }); err != nil {
				return err
			}
			return flags.plot(plot.Bars, durabilityChart(report))
		})
	shapeFlags(cmd, &cfg.Shape)
	codings = codingsFlag(cmd)
	f := cmd.Flags()
	f.StringVar(&faults, "faults", "", "replay this `file`, with the columns time, server and event, instead of modelled reimages; --nodes and --days then default to its own")
	f.IntVar(&cfg.Tenants, "tenants", 0, fmt.Sprintf("tenants (default one for %d nodes, and at least %d)", nodesPerTenant, leastTenants))
	f.IntVar(&cfg.Blocks, "blocks", 0, fmt.Sprintf("blocks (default %d for each node)", blocksPerNode))
	f.IntVar(&cfg.Days, "days", 365, "days to simulate")
	f.IntVar(&cfg.RepairRate, "repair-rate", 30, "blocks an hour that a node sends for repair")
	f.DurationVar(&cfg.DeadAfter, "dead-after", daemon.DefaultDeadAfter, "how long a node may be silent before its blocks are rebuilt")
	return a.simulation(cmd, &flags)
}

func (a *app) readFaults(ctx context.Context, name string, f *simFlags) (*outage.Log, error) {
	r, err := a.open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer closeInput(r)
	return outage.ReadLog(r, name, f.history)
}

func printDurability(w io.Writer, r *durability.Report) {
	fmt.Fprintf(w, "%s on %s (%s, %s, %s) for %s.\n", count(r.Blocks, "block"), count(r.Nodes, "node"),
		count(r.Tenants, "tenant"), count(r.Envs, "environment"), count(r.Racks, "rack"), count(r.Days, "day"))
	if r.Events == durability.Modelled {
		fmt.Fprintf(w, "%s, modelled on published rates, not recorded.\n\n", count(r.Wipes, "reimage"))
	} else {
		fmt.Fprintf(w, "%s from the log, each taken to wipe its node; what it does not say of tenants and racks is modelled.\n\n", count(r.Wipes, "outage"))
	}
	table(w, r.Results, "PLACEMENT SCHEME LOST SHARE LAST-COPY REBUILT", func(x durability.Result) []any {
		return []any{x.Policy, x.Form(), x.Lost, smallPercent(float64(x.Lost) / float64(r.Blocks)), x.LastCopy, x.Rebuilt}
	})
}

func durabilityChart(r *durability.Report) plot.Chart {
	cause := "logged faults"
	if r.Events == durability.Modelled {
		cause = "modelled reimages"
	}
	chart := plot.Chart{
		Title:  fmt.Sprintf("Blocks lost in %s of %s", count(r.Days, "day"), cause),
		XLabel: fmt.Sprintf("%s on %s", count(r.Blocks, "block"), count(r.Nodes, "node")), YLabel: "blocks lost", Log: true,
	}
	for _, x := range r.Results {
		chart.X = slices.Compact(append(chart.X, x.LongForm()))
		addPoint(&chart, string(x.Policy), float64(x.Lost))
	}
	return chart
}

func (a *app) availabilityCommand() *cobra.Command {
	var (
		flags    simFlags
		cfg      availability.Config
		scalings []string
		codings  func(nodes int) ([]fleet.Coding, error)
	)
	cmd := command("availability", "Find the share of reads that fail on busy nodes, under HDFS's placement and Fallow's",
		"fallow sim availability --traces cpu.csv.gz --svg reads.svg\nfallow sim availability --traces cpu.csv.gz --mean 0.4 --scaling root",
		func(ctx context.Context, _ []string) error {
			series, err := a.readTraces(ctx, &flags)
			if err != nil {
				return err
			}
			for _, s := range scalings {
				cfg.Scalings = append(cfg.Scalings, trace.Scaling(s))
			}
			if cfg.Codings, err = codings(cfg.Nodes); err != nil {
				return err
			}
			cfg.Seed = flags.seed
			report, err := availability.Run(ctx, series, cfg)
			if err != nil {
				return err
			}
			if err := a.print(report, func() { printAvailability(a.stdout, report) }); err != nil {
				return err
			}
			return flags.plot(plot.Lines, availabilityCharts(report, len(cfg.Means))...)
		})
	shapeFlags(cmd, &cfg.Shape)
	codings = codingsFlag(cmd)
	f := cmd.Flags()
	f.IntVar(&cfg.Blocks, "blocks", 100_000, "blocks, each read every two minutes")
	f.Float64Var(&cfg.Reserve, "reserve", daemon.DefaultReserve, "the share of a node's CPU that is kept free; a node is busy while its tenant is into it")
	f.Float64SliceVar(&cfg.Means, "mean", []float64{0.2, 0.3, 0.4, 0.5, 0.6, 0.7}, "mean CPU `uses` to scale the traces to; 0 leaves them as they are")
	f.Lookup("mean").DefValue = "0.2,0.3,0.4,0.5,0.6,0.7" // rather than six decimals each
	f.StringSliceVar(&scalings, "scaling", []string{string(trace.Linear), string(trace.Root)}, "`ways` to scale them")
	return a.simulation(cmd, &flags)
}

func printAvailability(w io.Writer, r *availability.Report) {
	fmt.Fprintf(w, "%s on %s of %s, placed by 7 days of history and read for %.1f more.\n",
		count(r.Blocks, "block"), count(r.Nodes, "node"), count(r.Tenants, "tenant"), r.Days)
	if r.Skipped > 0 {
		fmt.Fprintf(w, "Left out %s with too short a series.\n", count(r.Skipped, "tenant"))
	}
	fmt.Fprintf(w, "The share of %s that found every replica busy, or more shards than the parity:\n\n", count(r.Reads, "read"))
	header := "SCALING MEAN BUSY"
	for _, x := range r.Levels[0].Results {
		header += strings.ToUpper(fmt.Sprintf(" %s-%s", x.Policy, x.Form()))
	}
	table(w, r.Levels, header, func(l availability.Level) []any {
		cells := []any{l.Scaling, percent(l.Mean), smallPercent(l.Busy)}
		for _, x := range l.Results {
			cells = append(cells, smallPercent(x.Share))
		}
		return cells
	})
}

func availabilityCharts(r *availability.Report, means int) []plot.Chart {
	var charts []plot.Chart
	for levels := range slices.Chunk(r.Levels, means) {
		chart := plot.Chart{
			Title:  fmt.Sprintf("Reads that fail on busy nodes, %s scaling", levels[0].Scaling),
			XLabel: "tenants' mean CPU use", YLabel: "% of reads", Log: true,
		}
		for _, l := range levels {
			chart.X = append(chart.X, percent(l.Mean))
			for _, x := range l.Results {
				addPoint(&chart, x.String(), 100*x.Share)
			}
		}
		charts = append(charts, chart)
	}
	return charts
}

// smallPercent shows three digits of a share, however small it is.
func smallPercent(share float64) string {
	if share == 0 {
		return "0"
	}
	return fmt.Sprintf("%.*f%%", max(0, -int(math.Floor(math.Log10(share)))), 100*share)
}

// addPoint extends the named series of a chart, which it starts if need be.
func addPoint(c *plot.Chart, name string, y float64) {
	i := slices.IndexFunc(c.Series, func(s plot.Series) bool { return s.Name == name })
	if i < 0 {
		i, c.Series = len(c.Series), append(c.Series, plot.Series{Name: name})
	}
	c.Series[i].Y = append(c.Series[i].Y, y)
}

// plot writes charts to the file of --svg, if there is one.
func (f *simFlags) plot(draw func(io.Writer, ...plot.Chart) error, charts ...plot.Chart) error {
	if f.svg == "" {
		return nil
	}
	var svg bytes.Buffer
	if err := draw(&svg, charts...); err != nil {
		return err
	}
	return os.WriteFile(f.svg, svg.Bytes(), 0o666)
}
