package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/tenancy/meter"
)

// A sizeFlag is a number of bytes. One that is not positive shows no default.
type sizeFlag int64

func (f *sizeFlag) Type() string { return "size" }

func (f *sizeFlag) String() string {
	if *f <= 0 {
		return ""
	}
	return size.Format(int64(*f))
}

func (f *sizeFlag) Set(s string) error {
	n, err := size.Parse(s)
	*f = sizeFlag(n)
	return err
}

func (a *app) logger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: level}))
}

func (a *app) agentCommand() *cobra.Command {
	cfg := daemon.AgentConfig{
		Space: daemon.DefaultSpace, RepairRate: daemon.DefaultRepairRate, Bandwidth: daemon.DefaultBandwidth, TaskScratch: daemon.DefaultTaskScratch,
	}
	var cores float64
	var usageFile string
	cmd := command("agent", "Run a node, in what its tenant leaves idle",
		"fallow agent --data /var/lib/fallow --join agent.join --listen 0.0.0.0 --tenant search --env prod-search --rack r12 --space 500GiB",
		func(ctx context.Context, _ []string) (err error) {
			switch {
			case cfg.Dir == "":
				return usagef("--data is needed")
			case !(cfg.Overcommit >= 1 && cfg.Overcommit <= 64):
				return usagef("--overcommit is a factor from 1, for none, to 64")
			case !(cfg.Reserve >= 0 && cfg.Reserve < 1):
				return usagef("--reserve is a fraction from 0 up to 1, such as 0.33")
			case !(cores >= 0 && cores <= 1<<20):
				return usagef("--cores must be a positive number")
			case slices.Contains(cfg.Disks, ""):
				return usagef("--disk needs a folder")
			case cfg.ScrubEvery != 0 && cfg.ScrubEvery < time.Second:
				return usagef("--scrub-every must be at least 1s, or 0 for never")
			case cfg.RepairRate == 0:
				return usagef("--repair-rate must be positive")
			case cfg.Bandwidth != 0 && cfg.Bandwidth < 1<<20:
				return usagef("--bandwidth must be at least 1MiB, or 0 for no limit")
			case cfg.TaskScratch > 0 && cfg.TaskScratch < 1<<20:
				return usagef("--task-scratch must be at least 1MiB, or 0 for no limit")
			case cfg.TaskProcesses < 0 || cfg.TaskProcesses > 1<<22:
				return usagef("--task-processes must be from 1 to %d, or 0 for no limit", 1<<22)
			}
			if cfg.Capacity.MilliCores = int64(cores * 1000); cores == 0 || cfg.Capacity.Memory == 0 {
				machine, err := meter.Machine()
				if err != nil {
					return fmt.Errorf("%w; give --cores and --memory", err)
				}
				cfg.Capacity.MilliCores, cfg.Capacity.Memory = cmp.Or(cfg.Capacity.MilliCores, machine.MilliCores), cmp.Or(cfg.Capacity.Memory, machine.Memory)
			}
			if usageFile != "" {
				cfg.Meter = meter.FromFile(usageFile)
			} else if cfg.Meter, err = meter.NewHost(); err != nil {
				return fmt.Errorf("%w; give --usage-from", err)
			}
			cfg.Log = a.logger(slog.LevelInfo)
			return daemon.RunAgent(ctx, cfg)
		})
	f := cmd.Flags()
	f.StringVar(&cfg.Dir, "data", "", "`folder` for the node's blocks and credential")
	f.StringArrayVar(&cfg.Disks, "disk", nil, "a `folder` on another disk, for blocks besides those in --data; may be repeated")
	f.StringVar(&cfg.Scratch, "scratch", "", "`folder` for tasks' files (default in --data, or in the temporary folder if tasks cannot reach that)")
	f.StringVar(&cfg.Join, "join", "", "the agent.join `file` from a server's data folder")
	f.StringVar(&cfg.Listen, "listen", "127.0.0.1:7710", "`HOST[:PORT]` to listen on")
	f.StringVar(&cfg.Name, "name", "", "the node's name (default the host's)")
	f.StringVar(&cfg.Tenant, "tenant", "", "the service that owns the node (default the host's name without its number)")
	f.StringVar(&cfg.Env, "env", "", "the tenants that are deployed and reimaged together (default the tenant)")
	f.StringVar(&cfg.Rack, "rack", "", "the node's rack (default one of its own)")
	f.StringVar(&cfg.Subcluster, "subcluster", "", "the `name` of the subcluster to join (default the one that the rack hashes to; a node that holds blocks stays where it is)")
	f.Float64Var(&cores, "cores", 0, "the node's cores (default the machine's)")
	f.Var((*sizeFlag)(&cfg.Capacity.Memory), "memory", "the node's memory (default the machine's)")
	f.Var((*sizeFlag)(&cfg.Space), "space", "the disk space that the tenant lends, on all disks together (default half of what is free)")
	f.DurationVar(&cfg.ScrubEvery, "scrub-every", daemon.DefaultScrubEvery, "how often every block is read and checked; 0 for never")
	f.BoolVar(&cfg.KeepCache, "keep-cache", false, "leave blocks in the page cache, where they compete with the tenant's files")
	f.Float64Var(&cfg.Overcommit, "overcommit", daemon.DefaultOvercommit, "let jobs hold the spare cores this many times over between them; none gets more than there are")
	f.Float64Var(&cfg.Reserve, "reserve", daemon.DefaultReserve, "the share of CPU and memory kept free for the tenant to burst into")
	f.Var((*sizeFlag)(&cfg.RepairRate), "repair-rate", "bytes a second at which the node takes in rebuilt copies")
	f.Var((*sizeFlag)(&cfg.Bandwidth), "bandwidth", "bytes a second of blocks served, stored and checked, and as much again for tasks' own disk use; 0 for no limit")
	f.Var((*sizeFlag)(&cfg.TaskScratch), "task-scratch", "the most that one task may keep on disk; 0 for no limit (default 4 GiB, or a tenth of what is free if that is less)")
	f.IntVar(&cfg.TaskProcesses, "task-processes", daemon.DefaultTaskProcesses, "the most processes and threads that one task may have; 0 for no limit")
	taskPathFlag(cmd, &cfg.TaskPaths)
	f.StringVar(&usageFile, "usage-from", "", "read the tenant's CPU use, 0 to 1, and optionally its memory use, from this `file` instead of measuring it")
	return cmd
}

func taskPathFlag(cmd *cobra.Command, paths *[]string) {
	cmd.Flags().StringArrayVar(paths, "task-path", nil, "unless run as root: a `path` that tasks may use besides the system's files and their own; may be repeated")
}

func (a *app) devCommand() *cobra.Command {
	var cfg daemon.ServerConfig
	var nodes int
	var taskPaths []string
	cmd := command("dev", "Run a whole cluster in one process, its tenants idle", "fallow dev --nodes 6",
		func(ctx context.Context, _ []string) (err error) {
			if nodes < 1 || nodes > 100 {
				return usagef("--nodes must be from 1 to 100")
			}
			if cfg.Dir == "" {
				home, err := os.UserHomeDir()
				if err != nil {
					return fmt.Errorf("%w; give --data", err)
				}
				cfg.Dir = filepath.Join(home, ".local", "share", "fallow", "dev")
			}
			cfg.Log = a.logger(slog.LevelWarn)
			if err := a.dev(ctx, cfg, nodes, taskPaths); !errors.Is(err, ctx.Err()) {
				return err
			}
			return nil
		})
	serverFlags(cmd, &cfg)
	taskPathFlag(cmd, &taskPaths)
	cmd.Flags().StringVar(&cfg.Dir, "data", "", "`folder` for the cluster's data (default ~/.local/share/fallow/dev)")
	cmd.Flags().IntVar(&nodes, "nodes", 3, "how many nodes to run")
	return cmd
}

func (a *app) dev(ctx context.Context, cfg daemon.ServerConfig, nodes int, taskPaths []string) (err error) {
	cluster, err := daemon.StartLocal(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	for i := 1; i <= nodes; i++ {
		node := daemon.AgentConfig{Name: fmt.Sprint("node-", i), Tenant: fmt.Sprint("tenant-", i), Rack: fmt.Sprint("rack-", i), Overcommit: daemon.DefaultOvercommit}
		node.ScrubEvery, node.TaskPaths = daemon.DefaultScrubEvery, taskPaths
		if err := cluster.AddNode(ctx, node); err != nil {
			return err
		}
	}
	how, err := a.offerCredential(cluster.Admin())
	if err != nil {
		return err
	}
	fmt.Fprintf(a.stderr, "A cluster of %s is running, with its data in %s.\n%s\nStop it with Ctrl-C.\n", count(nodes, "node"), cfg.Dir, how)
	<-ctx.Done()
	return nil
}

// offerCredential makes admin the default credential, unless that is someone
// else's, and says how to reach the cluster.
func (a *app) offerCredential(admin string) (string, error) {
	ours, err := auth.Load(admin)
	if err != nil {
		return "", err
	}
	otherwise := "To use it: export FALLOW_CONFIG=" + admin
	path := a.config
	if path == "" {
		if path, err = auth.DefaultPath(); err != nil {
			return otherwise, nil //nolint:nilerr // there is no default to write
		}
	}
	old, err := auth.Load(path)
	if !errors.Is(err, fs.ErrNotExist) && (err != nil || old.Cluster() != ours.Cluster() || old.Identity.Name != ours.Identity.Name) {
		return path + " is not this cluster's, and is left alone.\n" + otherwise, nil //nolint:nilerr // a file that cannot be read is not ours
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	return "Its credential is in " + path + ". Try: fallow status", atomicfile.Write(path, ours.Marshal())
}
