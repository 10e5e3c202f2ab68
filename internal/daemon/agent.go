package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/jobs/runner"
	"github.com/fallow/fallow/internal/jobs/stream"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/blockserver"
	"github.com/fallow/fallow/internal/storage/hdfs/datanode"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/tenancy/meter"
	"github.com/fallow/fallow/internal/wire"
)

// An agent's defaults.
const (
	DefaultReserve    = 0.33
	DefaultOvercommit = 4
	DefaultRepairRate = 64 << 20
	// DefaultBandwidth is about half of a SATA SSD's and a fifth of 10 Gb Ethernet.
	DefaultBandwidth     = 256 << 20
	DefaultTaskProcesses = 1024
	DefaultTaskScratch   = container.DefaultScratch
	DefaultScrubEvery    = 21 * 24 * time.Hour
	// DefaultSpace stands for half of what the disks have free for Fallow.
	DefaultSpace = -1
)

const (
	diskInterval = 2 * time.Second
	helloTimeout = 10 * time.Second
)

// AgentConfig says how to run an agent. Names that are empty come from the host's.
type AgentConfig struct {
	Dir, Scratch, Join, Listen string
	Name, Tenant, Env, Rack    string
	Subcluster                 string // empty for the one that its rack hashes to
	Capacity                   tenancy.Resources
	Reserve                    float64
	Overcommit                 float64             // how many times over jobs may hold the cores; 0 is 1
	Disks                      []string            // folders for blocks besides Dir
	TaskPaths                  []string            // what tasks may use besides the system's files, if they run as the agent's user
	Space                      int64               // bytes lent, on all disks together
	ScrubEvery                 time.Duration       // 0 for never
	KeepCache                  bool                // leave blocks in the page cache
	RepairRate                 int64               // bytes a second
	Bandwidth                  int64               // bytes a second, for blocks and again for tasks; 0 for no limit
	TaskScratch                int64               // bytes; 0 for no limit
	TaskProcesses              int                 // 0 for no limit
	NoTenant                   bool                // there is no one for tasks to yield to
	WrapDisk                   func(vfs.FS) vfs.FS // if set, stands between the blocks and each disk
	Meter                      meter.Meter
	Log                        *slog.Logger
	// Ready, if set, is called whenever a server has welcomed the node.
	Ready func()
}

var errWiped = errors.New("the data folder has been wiped")

// RunAgent runs an agent until ctx ends.
func RunAgent(ctx context.Context, cfg AgentConfig) error {
	if _, err := cfg.Meter.Sample(); err != nil {
		return fmt.Errorf("measure the tenant: %w", err)
	}
	for {
		err := runAgent(ctx, cfg)
		if !errors.Is(err, errWiped) {
			return unlessEnded(ctx, err)
		}
		cfg.Log.Warn("the data folder has been wiped; starting afresh", "dir", cfg.Dir)
		select {
		case <-time.After(diskInterval): // for whoever is wiping it to finish
		case <-ctx.Done():
			return nil
		}
	}
}

func runAgent(ctx context.Context, cfg AgentConfig) (err error) {
	if err := checkDisks(cfg.Disks); err != nil {
		return err
	}
	dir, err := openFolder(cfg.Dir, "agent")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.close()) }()
	l, err := listen(ctx, "--listen", cfg.Listen, agentPort)
	if err != nil {
		return err
	}
	defer func() { _ = l.Close() }()
	cred, err := identify(ctx, &cfg, dir, l.Addr())
	if err != nil {
		return err
	}
	d, err := openDisks(cfg, dir, fmt.Sprintf("node %s of cluster %s", cfg.Name, cred.Cluster()), subclusterOf(cred))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	// The name outlasts a wipe, so the next run still finds this one's strays.
	runtime, err := withElbowRoom(ctx, dir.path(elbowRoomFile), cfg.Log, func() (*container.Runtime, error) {
		return container.NewRuntime(container.Config{
			Dir: dir.dir, Scratch: cfg.Scratch, ID: runtimeID(cred, dir), NoTenant: cfg.NoTenant,
			Cluster: cred.Cluster(), Secrets: secretsOf(cfg, dir), Shared: cfg.TaskPaths,
			MaxProcesses: cfg.TaskProcesses, MaxScratch: cfg.TaskScratch, DiskRate: cfg.Bandwidth,
		})
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, runtime.Close()) }()
	if exposed := runtime.Exposed(); len(exposed) > 0 {
		cfg.Log.Warn("TASKS CAN READ THIS NODE'S SECRETS, and so can anyone who may submit a job; run the agent as root, or on Linux 5.13 or later with Landlock on",
			"exposed", exposed)
	}

	blocks := blockserver.New(d.store, cfg.Bandwidth, cfg.RepairRate)
	defer blocks.Close()
	blocks.SetCredential(cred)
	guard := tenancy.NewGuard(cfg.Capacity, cfg.Reserve)
	guard.Overcommit = cfg.Overcommit
	tasks := runner.New(runner.Config{
		Node: cred, Runtime: runtime, Guard: guard, Disks: &stream.Disks{Count: len(d.store.Disks()), Of: d.of}, Blocks: blocks.Handle,
		Lend: func(token []byte) (*os.File, chunk.Terms, error) {
			f, terms, err := blocks.Lend(token)
			terms.Evict = !cfg.KeepCache
			return f, terms, err
		},
	})
	leader := &uplink{cred: cred}
	if err := leader.dial(); err != nil {
		return err
	}
	defer leader.close()
	hadoop := datanode.New(datanode.Config{Credential: cred, Leader: wire.NewFilesClient(leader), Blocks: blocks.Handle, Busy: blocks.Busy, Log: cfg.Log})
	defer hadoop.Close()
	orders := new(allegiance)
	calls := rpc.NewServer(cred, orders.gate)
	wire.RegisterReplicasServer(calls, blocks)
	wire.RegisterTasksServer(calls, tasks)

	w := newWatch(cfg, d.store, blocks, tasks)
	self := inventory.Description{
		Name: cfg.Name, Tenant: cfg.Tenant, Env: cfg.Env, Rack: cfg.Rack, Addr: l.Addr().String(), Disk: d.id,
		Capacity: cfg.Capacity, Reserve: cfg.Reserve, Overcommit: cfg.Overcommit, Protections: runtime.Protections(),
	}
	control := rpc.NewListener(l.Addr())
	parts, ctx := errgroup.WithContext(ctx)
	parts.Go(func() error { return d.watchID(ctx) })
	for _, disk := range d.store.Disks() {
		gauge := new(queueGauge)
		if !cfg.NoTenant { // or else the device's other requests are other nodes'
			gauge.waited = waitedOn("/proc", deviceOf(disk.Dir()))
		}
		parts.Go(func() error { d.watch(ctx, disk, gauge); return nil })
	}
	if cfg.ScrubEvery > 0 {
		parts.Go(func() error { runScrubber(ctx, cfg, dir.path("scrub.json"), w); return nil })
	}
	parts.Go(func() error { return w.run(ctx) })
	parts.Go(func() error { return attend(ctx, cfg, leader, self, orders, w, blocks) })
	parts.Go(func() error { return calls.Serve(control) })
	parts.Go(func() error {
		defer context.AfterFunc(ctx, func() { _ = control.Close() })()
		defer calls.Stop()
		accept(ctx, l, func(conn net.Conn) { route(ctx, conn, cred, control, blocks, hadoop) })
		return nil
	})
	return parts.Wait()
}

// secretsOf returns the paths of what would let a task read more than its job may.
func secretsOf(cfg AgentConfig, dir *folder) []string {
	secrets := []string{dir.path("node.conf"), dir.path("blocks")}
	for _, disk := range cfg.Disks {
		secrets = append(secrets, filepath.Join(disk, diskFolder))
	}
	if cfg.Join != "" {
		secrets = append(secrets, cfg.Join)
	}
	return secrets
}
