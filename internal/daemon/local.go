package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/tenancy/meter"
)

// Local is a cluster in this process. Its daemons are the real ones, and talk
// over loopback. It is not safe for concurrent use.
type Local struct {
	dir    string
	config ServerConfig
	server *process
	agents map[string]*process
	nodes  map[string]AgentConfig
}

// A process is a daemon that runs in a goroutine.
type process struct {
	cancel context.CancelFunc
	exited chan struct{}
	err    error
}

// spawn starts run, and waits until it calls ready.
func spawn(ctx context.Context, run func(ctx context.Context, ready func()) error) (*process, error) {
	own, cancel := context.WithCancel(context.WithoutCancel(ctx))
	p, ready := &process{cancel: cancel, exited: make(chan struct{})}, make(chan struct{})
	go func() {
		defer close(p.exited)
		p.err = run(own, sync.OnceFunc(func() { close(ready) }))
	}()
	select {
	case <-ready:
		return p, nil
	case <-p.exited:
	case <-ctx.Done():
	}
	return nil, cmp.Or(p.stop(), context.Cause(ctx))
}

func (p *process) stop() error {
	if p == nil {
		return nil
	}
	p.cancel()
	<-p.exited
	return p.err
}

// StartLocal starts a cluster without nodes, with its data under cfg.Dir.
func StartLocal(ctx context.Context, cfg ServerConfig) (*Local, error) {
	c := &Local{dir: cfg.Dir, config: cfg, agents: map[string]*process{}, nodes: map[string]AgentConfig{}}
	c.config.Dir = filepath.Join(cfg.Dir, "server")
	c.config.DeadAfter = cmp.Or(cfg.DeadAfter, DefaultDeadAfter)
	c.config.Policy = cmp.Or(cfg.Policy, scheduler.DefaultPolicy)
	if err := os.MkdirAll(cfg.Dir, 0o711); err != nil {
		return nil, err
	}
	return c, c.StartServer(ctx)
}

// StartServer starts the server, where it was before if it has been stopped.
func (c *Local) StartServer(ctx context.Context) (err error) {
	addr := make(chan string, 1)
	c.server, err = spawn(ctx, func(ctx context.Context, ready func()) error {
		cfg := c.config
		cfg.Ready = func(a string) {
			select {
			case addr <- a:
			default:
			}
			ready()
		}
		return RunServer(ctx, cfg)
	})
	if err == nil {
		c.config.Listen = <-addr
	}
	return err
}

// StopServer stops the server.
func (c *Local) StopServer() error {
	p := c.server
	c.server = nil
	return p.stop()
}

// Admin returns the path of the admin's credential file.
func (c *Local) Admin() string { return filepath.Join(c.config.Dir, AdminFile) }

// NodeDir returns a node's data folder.
func (c *Local) NodeDir(name string) string { return filepath.Join(c.dir, "nodes", name) }

// AddNode starts a node and waits until it is live. Of cfg only Name is needed:
// by default a node is as large as this machine, and its tenant is idle. Since
// that tenant is only a figure, there is no CPU quota or default bandwidth limit.
func (c *Local) AddNode(ctx context.Context, cfg AgentConfig) error {
	cfg.Dir, cfg.Join, cfg.Listen = c.NodeDir(cfg.Name), filepath.Join(c.config.Dir, AgentJoinFile), "127.0.0.1:0"
	cfg.Subcluster = cmp.Or(cfg.Subcluster, c.config.Subcluster, mount.Main)
	cfg.Tenant = cmp.Or(cfg.Tenant, "tenant-of-"+cfg.Name)
	machine, _ := meter.Machine() // zero where it is unknown
	cfg.Capacity.MilliCores = cmp.Or(cfg.Capacity.MilliCores, int64(max(runtime.NumCPU(), 2))*1000)
	cfg.Capacity.Memory = cmp.Or(cfg.Capacity.Memory, max(machine.Memory, 4<<30))
	cfg.Reserve = cmp.Or(cfg.Reserve, DefaultReserve)
	cfg.Space = cmp.Or(cfg.Space, DefaultSpace)
	cfg.RepairRate = cmp.Or(cfg.RepairRate, DefaultRepairRate)
	cfg.TaskScratch = cmp.Or(cfg.TaskScratch, DefaultTaskScratch)
	cfg.TaskProcesses = cmp.Or(cfg.TaskProcesses, DefaultTaskProcesses)
	cfg.NoTenant = true
	cfg.Log = c.config.Log.With("node", cfg.Name)
	if cfg.Meter == nil {
		cfg.Meter = new(meter.Dial)
	}
	c.nodes[cfg.Name] = cfg
	return c.StartNode(ctx, cfg.Name)
}

// StartNode starts a node that has been stopped.
func (c *Local) StartNode(ctx context.Context, name string) (err error) {
	cfg := c.nodes[name]
	c.agents[name], err = spawn(ctx, func(ctx context.Context, ready func()) error {
		cfg.Ready = ready
		return RunAgent(ctx, cfg)
	})
	if err != nil {
		return fmt.Errorf("start %s: %w", name, err)
	}
	return nil
}

// StopNode stops a node.
func (c *Local) StopNode(name string) error {
	p := c.agents[name]
	delete(c.agents, name)
	return p.stop()
}

// Reimage stops a node, erases its data folder and starts it again.
func (c *Local) Reimage(ctx context.Context, name string) error {
	if err := errors.Join(c.StopNode(name), os.RemoveAll(c.NodeDir(name))); err != nil {
		return err
	}
	return c.StartNode(ctx, name)
}

// Close stops the cluster, and leaves its data.
func (c *Local) Close() error {
	var errs []error
	for name := range c.agents {
		errs = append(errs, c.StopNode(name))
	}
	return errors.Join(append(errs, c.StopServer())...)
}

// JoinFile returns the path of the file with which routers and other subclusters join.
func (c *Local) JoinFile() string { return filepath.Join(c.config.Dir, ServerJoinFile) }

// StartRouter starts a router in this process, and waits until it serves.
func StartRouter(ctx context.Context, cfg RouterConfig) (addr string, stop func() error, err error) {
	p, err := spawn(ctx, func(ctx context.Context, ready func()) error {
		cfg.Ready = func(a string) {
			addr = a
			ready()
		}
		return RunRouter(ctx, cfg)
	})
	return addr, p.stop, err
}
