package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/bench"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
)

func (a *app) benchTPC(dir *string, suite oracle.Suite, title string) *cobra.Command {
	run := bench.TPC{Suite: suite}
	cmd := command(string(suite), "Generate and load "+title+", and compare its queries with one DuckDB's", "fallow bench "+string(suite)+" --scale 10 --set task_memory=1GiB",
		func(ctx context.Context, _ []string) error {
			if least := map[bool]int{false: 1, true: 3}[run.Faults]; !(run.Scale > 0) || run.Rounds < 1 || run.Nodes < least {
				return usagef("--scale, --rounds and --nodes must be positive, and --faults needs three nodes")
			}
			var results []bench.Timing
			var sum bench.Timing
			divided := 0
			err := run.Run(ctx, *dir, func(t bench.Timing) {
				results, sum.DuckDB, sum.Fallow, sum.Evicted, sum.Lost = append(results, t), sum.DuckDB+t.DuckDB, sum.Fallow+t.Fallow, sum.Evicted+t.Evicted, sum.Lost+t.Lost
				if !t.Gathered {
					divided++
				}
			})
			if err != nil {
				return err
			}
			return a.print(results, func() {
				_ = printList(a, results, "QUERY ROWS DUCKDB FALLOW RATIO STAGES ATTEMPTS LARGEST-TABLE GATHERED", func(t bench.Timing) []any {
					return []any{
						t.Query, t.Rows, fmt.Sprintf("%.3f s", t.DuckDB), fmt.Sprintf("%.3f s", t.Fallow), fmt.Sprintf("%.2fx", t.Fallow/t.DuckDB),
						t.Stages, t.Attempts, t.Largest, map[bool]string{false: "no", true: "yes"}[t.Gathered],
					}
				})
				fmt.Fprintln(a.stdout)
				fields(a.stdout, "Matching", fmt.Sprintf("all %d", len(results)), "Divided", fmt.Sprintf("%d never gather their largest table into one task", divided),
					"Took", fmt.Sprintf("%.2f s, against one DuckDB's %.2f s: %.2fx", sum.Fallow, sum.DuckDB, sum.Fallow/sum.DuckDB),
					"Attempts", fmt.Sprintf("%d evicted, %d lost or failed", sum.Evicted, sum.Lost))
			})
		})
	flags := cmd.Flags()
	flags.Float64Var(&run.Scale, "scale", 1, "the scale factor, which is about the gigabytes of the data as text")
	flags.IntVar(&run.Nodes, "nodes", 3, "how many nodes share this machine's cores")
	flags.IntVar(&run.Rounds, "rounds", 3, "how many runs of each to take the median of")
	flags.IntSliceVar(&run.Queries, "queries", nil, "the numbers of those to run (default all)")
	flags.StringVar(&run.Data, "data", "", "a `folder` in which to keep the generated files for another run")
	flags.StringToStringVar(&run.Settings, "set", nil, "a setting, as `name=value`")
	flags.BoolVar(&run.KeepCache, "keep-cache", true, "let nodes use the page cache, as the one DuckDB does")
	flags.BoolVar(&run.Faults, "faults", false, "have tenants evict tasks throughout, and lose a node a third of the way")
	return a.listing(cmd)
}
