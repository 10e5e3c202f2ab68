package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/bench"
	"github.com/fallow/fallow/internal/size"
)

func (a *app) benchSkew(dir *string) *cobra.Command {
	blocks, each := 0, time.Duration(0)
	cmd := command("skew", "Compare logical and fixed blocks on skewed records and with a slow node", "fallow bench skew --blocks 20",
		func(ctx context.Context, _ []string) error {
			if blocks < 1 || each <= 0 {
				return usagef("--blocks and --work must be positive")
			}
			results, err := bench.Skew(ctx, *dir, blocks, each)
			if err != nil {
				return err
			}
			finish := func(f bench.Finish) string { return fmt.Sprintf("%.1f s, ends within %.1f%%", f.Seconds, 100*f.Spread) }
			return printList(a, results, "SCENE FIXED LOGICAL SPEEDUP", func(b bench.Balance) []any {
				return []any{b.Scene, finish(b.Fixed), finish(b.Streamed), fmt.Sprintf("%.2fx", b.Fixed.Seconds/b.Streamed.Seconds)}
			})
		})
	cmd.Flags().IntVar(&blocks, "blocks", 16, "how many blocks of 8 MiB the cluster's eight tasks have to get through")
	cmd.Flags().DurationVar(&each, "work", 5*time.Second, "the modelled work for each of those tasks")
	return a.listing(cmd)
}

func (a *app) benchMix(dir *string) *cobra.Command {
	scale, rounds := sizeFlag(4<<20), 0
	cmd := command("mix", "Compare logical blocks and overcommit with neither, on seven jobs that overlap", "fallow bench mix --scale 16MiB",
		func(ctx context.Context, _ []string) error {
			if scale < 1 || scale > 1<<30 || rounds < 1 {
				return usagef("--scale and --rounds must be positive, and within reason")
			}
			results, err := bench.Mix(ctx, *dir, int64(scale), rounds)
			if err != nil {
				return err
			}
			return printList(a, results, "DISK FIXED LOGICAL THROUGHPUT", func(t bench.Throughput) []any {
				return []any{t.Disk, fmt.Sprintf("%.1f s", t.Fixed), fmt.Sprintf("%.1f s", t.Streamed), fmt.Sprintf("%.2fx", t.Fixed/t.Streamed)}
			})
		})
	cmd.Flags().Var(&scale, "scale", "the jobs read 600 times this")
	cmd.Flags().IntVar(&rounds, "rounds", 3, "how many runs of each to take the median of")
	return a.listing(cmd)
}

func (a *app) benchSpikes(dir *string) *cobra.Command {
	var block time.Duration
	cmd := command("spikes", "Compare closing streams with killing tasks while tenants spike", "fallow bench spikes",
		func(ctx context.Context, _ []string) error {
			if block <= 0 {
				return usagef("--work must be positive")
			}
			results, err := bench.Spikes(ctx, *dir, block)
			if err != nil {
				return err
			}
			return printList(a, results, "WAY TOOK KILLED CLOSED WASTED REREAD", func(w bench.Waste) []any {
				return []any{w.Way, fmt.Sprintf("%.1f s", w.Seconds), w.Killed, w.Closed, fmt.Sprintf("%.1f core-seconds", w.Wasted), size.Format(w.Reread)}
			})
		})
	cmd.Flags().DurationVar(&block, "work", 20*time.Second, "the modelled work in each of 16 blocks")
	return a.listing(cmd)
}

func (a *app) benchLatency(dir *string) *cobra.Command {
	var rounds int
	cmd := command("latency", "Compare a trivial job with its commands, alone and behind a long job", "fallow bench latency",
		func(ctx context.Context, _ []string) error {
			if rounds < 1 {
				return usagef("--rounds must be positive")
			}
			results, err := bench.Latencies(ctx, *dir, rounds)
			if err != nil {
				return err
			}
			return printList(a, results, "WHAT TAKES RATIO", func(l bench.Latency) []any {
				return []any{l.What, fmt.Sprintf("%.1f ms", 1000*l.Seconds), fmt.Sprintf("%.1fx", l.Seconds/results[0].Seconds)}
			})
		})
	cmd.Flags().IntVar(&rounds, "rounds", 51, "how many runs to take the median of")
	return a.listing(cmd)
}

func (a *app) benchSort(dir *string) *cobra.Command {
	memory := sizeFlag(128 << 20)
	cmd := command("sort", "Sort ten times a task's memory in that task", "fallow bench sort --memory 256MiB",
		func(ctx context.Context, _ []string) error {
			if memory < 4<<20 || memory > 32<<30 {
				return usagef("--memory must be from 4MiB to 32GiB")
			}
			s, err := bench.Sort(ctx, *dir, int64(memory))
			if err != nil {
				return err
			}
			return a.print(s, func() {
				fields(a.stdout, "Sorted", size.Format(s.Bytes), "Took", fmt.Sprintf("%.1f s", s.Seconds), "Memory", size.Format(s.Memory), "Peak", size.Format(s.Peak))
			})
		})
	cmd.Flags().Var(&memory, "memory", "the task's memory; the disk needs 40 times as much")
	return a.listing(cmd)
}
