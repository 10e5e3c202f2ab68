package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/bench"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
	"github.com/fallow/fallow/internal/size"
)

func (a *app) benchCommand() *cobra.Command {
	var dir string
	cmd := group("bench", "Measure a cluster that runs in this process", a.benchCoding(&dir), a.benchTail(&dir), a.benchMemory(&dir),
		a.benchSkew(&dir), a.benchMix(&dir), a.benchSpikes(&dir), a.benchLatency(&dir), a.benchSort(&dir), a.benchRouter(&dir),
		a.benchTPC(&dir, oracle.TPCH, "TPC-H"), a.benchTPC(&dir, oracle.TPCDS, "TPC-DS"))
	cmd.PersistentFlags().StringVar(&dir, "dir", "", "a `folder` on the disk to use (default the temporary folder)")
	return cmd
}

func rate(bytesPerSecond float64) string { return size.Format(int64(bytesPerSecond)) + "/s" }

func (a *app) benchCoding(dir *string) *cobra.Command {
	length, bandwidth, rounds := sizeFlag(1<<30), sizeFlag(daemon.DefaultBandwidth), 0
	cmd := command("coding", "Compare the space and speed of 6+3 with three replicas", "fallow bench coding --size 4GiB --dir /data",
		func(ctx context.Context, _ []string) error {
			if length < 1 || rounds < 1 {
				return usagef("--size and --rounds must be positive")
			}
			results, err := bench.Coding(ctx, *dir, int64(length), int64(bandwidth), rounds)
			if err != nil {
				return err
			}
			return printList(a, results, "KEPT-AS SPACE WRITE READ", func(k bench.Keeping) []any {
				return []any{
					k.Name, fmt.Sprintf("%.3fx", k.Space),
					fmt.Sprintf("%s (%.2fx)", rate(k.Write), k.Write/results[0].Write), fmt.Sprintf("%s (%.2fx)", rate(k.Read), k.Read/results[0].Read),
				}
			})
		})
	cmd.Flags().Var(&length, "size", "the file's size")
	cmd.Flags().Var(&bandwidth, "bandwidth", "each node's limit in bytes a second, as an agent's; 0 is none")
	cmd.Flags().IntVar(&rounds, "rounds", 5, "how many runs of each to take the median of")
	return a.listing(cmd)
}

func (a *app) benchTail(dir *string) *cobra.Command {
	blocks, limit := 0, time.Duration(0)
	cmd := command("tail", "Compare the slowest blocks with and without hedging and fail-fast writes", "fallow bench tail",
		func(ctx context.Context, _ []string) error {
			if blocks < 1 || limit <= 0 {
				return usagef("--blocks and --limit must be positive")
			}
			results, err := bench.Tails(ctx, *dir, blocks, limit)
			if err != nil {
				return err
			}
			ms := func(seconds float64) string { return fmt.Sprintf("%.0f ms", 1000*seconds) }
			return printList(a, results, "SCENE OPERATION P99-WITHOUT LEARNING WITH RATIO ADDED-TRAFFIC", func(t bench.Tail) []any {
				return []any{
					t.Scene, t.Operation, ms(t.Without), ms(t.Learning), ms(t.With),
					fmt.Sprintf("%.1fx", t.Without/t.With), fmt.Sprintf("%.1f%%", 100*t.Added),
				}
			})
		})
	cmd.Flags().IntVar(&blocks, "blocks", 300, "how many blocks to time for each figure")
	cmd.Flags().DurationVar(&limit, "limit", 15*time.Second, "the time after which no more blocks are begun for a figure")
	return a.listing(cmd)
}

func (a *app) benchMemory(dir *string) *cobra.Command {
	length := sizeFlag(1 << 30)
	cmd := command("memory", "Compare a client's memory on a coded file and on one ten times its size", "fallow bench memory",
		func(ctx context.Context, _ []string) error {
			if length < 1 || length > 1<<50 {
				return usagef("--size must be positive, and within reason")
			}
			results, err := bench.Memory(ctx, *dir, []int64{int64(length), 10 * int64(length)})
			if err != nil {
				return err
			}
			return printList(a, results, "FILE PUT CAT", func(f bench.Footprint) []any {
				return []any{size.Format(f.Size), size.Format(f.Put), size.Format(f.Cat)}
			})
		})
	cmd.Flags().Var(&length, "size", "the smaller file's size; the disk needs 15 times as much")
	return a.listing(cmd)
}

func (a *app) benchRouter(dir *string) *cobra.Command {
	rounds, saturate := 0, time.Duration(0)
	cmd := command("router", "Compare calls to a leader with the same calls through a router", "fallow bench router",
		func(ctx context.Context, _ []string) error {
			if rounds < 1 || saturate <= 0 {
				return usagef("--rounds and --saturate must be positive")
			}
			results, err := bench.Detours(ctx, *dir, rounds, saturate)
			if err != nil {
				return err
			}
			ms := func(seconds float64) string { return fmt.Sprintf("%.3f ms", 1000*seconds) }
			return printList(a, results, "OPERATION CALLS DIRECT ROUTED ADDED DIRECT-CALLS/S ROUTED-CALLS/S LEADER-CPU ROUTER-CPU", func(d bench.Detour) []any {
				return []any{d.Operation, d.Calls, ms(d.Direct), ms(d.Routed), ms(d.Routed - d.Direct), int(d.DirectRate), int(d.RoutedRate), ms(d.LeaderCPU), ms(d.RouterCPU)}
			})
		})
	cmd.Flags().IntVar(&rounds, "rounds", 2000, "how many of each operation to take the median of")
	cmd.Flags().DurationVar(&saturate, "saturate", 2*time.Second, "for how long 64 callers repeat each operation, each way")
	return a.listing(cmd)
}
