package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
)

const (
	listed  = 20 // names in the folder that is listed
	callers = 64 // at saturation
)

// A Detour is what a router adds to one kind of operation.
type Detour struct {
	Operation string `json:"operation"`
	Calls     int    `json:"calls"` // of which the operation consists
	// The median times of an operation, made one at a time.
	Direct float64 `json:"direct_seconds"`
	Routed float64 `json:"routed_seconds"`
	// Calls a second from many callers, and the CPU time that each took.
	DirectRate float64 `json:"direct_rate"`
	RoutedRate float64 `json:"routed_rate"`
	LeaderCPU  float64 `json:"leader_cpu_seconds"`
	RouterCPU  float64 `json:"router_cpu_seconds"`
}

// An errand is an operation. It is given a path that no other has had.
type errand struct {
	name  string
	calls int
	do    func(ctx context.Context, c *client.Client, fresh string) error
}

var errands = []errand{
	{"stat", 1, func(ctx context.Context, c *client.Client, _ string) error {
		_, err := c.Stat(ctx, "/data/old/0")
		return err
	}},
	{"list", 1, func(ctx context.Context, c *client.Client, _ string) error {
		entries, err := c.ReadDir(ctx, "/data/old")
		if err == nil && len(entries) != listed {
			err = fmt.Errorf("a listing has %d names of %d", len(entries), listed)
		}
		return err
	}},
	{"open", 1, func(ctx context.Context, c *client.Client, _ string) error {
		f, err := c.Open(ctx, "/data/old/0")
		if err != nil {
			return err
		}
		return f.Close()
	}},
	{"mkdir", 1, func(ctx context.Context, c *client.Client, fresh string) error { return c.Mkdir(ctx, fresh, 0o755) }},
	{"create", 2, func(ctx context.Context, c *client.Client, fresh string) error { return write(ctx, c, fresh, 0, nil) }},
}

// A routedRig is a server and a router, each a process of this executable's.
type routedRig struct {
	leader, router *exec.Cmd
	direct, routed *client.Client
	names          atomic.Int64
}

// Detours times each operation so many rounds at a leader and through a router, by turns.
// Then many callers repeat it for the time given, first at the one and then through the other.
func Detours(ctx context.Context, dir string, rounds int, saturate time.Duration) (results []Detour, err error) {
	err = withRouter(ctx, dir, func(r *routedRig) error {
		for i := range listed {
			if err := write(ctx, r.routed, fmt.Sprint("/data/old/", i), 1000, nil); err != nil {
				return err
			}
		}
		for _, op := range errands {
			d := Detour{Operation: op.name, Calls: op.calls}
			var err error
			if d.Direct, d.Routed, err = r.byTurns(ctx, op, rounds); err != nil {
				return err
			} else if d.DirectRate, d.LeaderCPU, err = r.saturate(ctx, op, r.direct, r.leader, saturate); err != nil {
				return err
			} else if d.RoutedRate, d.RouterCPU, err = r.saturate(ctx, op, r.routed, r.router, saturate); err != nil {
				return err
			}
			results = append(results, d)
		}
		return nil
	})
	return results, err
}

func (r *routedRig) do(ctx context.Context, op errand, c *client.Client) error {
	return op.do(ctx, c, fmt.Sprint("/data/", r.names.Add(1)))
}

func (r *routedRig) byTurns(ctx context.Context, op errand, rounds int) (direct, routed float64, err error) {
	var times [2][]float64
	for i := range 2 * rounds {
		began := time.Now()
		if err := r.do(ctx, op, []*client.Client{r.direct, r.routed}[i%2]); err != nil {
			return 0, 0, err
		}
		times[i%2] = append(times[i%2], time.Since(began).Seconds())
	}
	return quantile(times[0], 0.5), quantile(times[1], 0.5), nil
}

// saturate returns the calls a second that c gets, and the CPU time that each takes in a daemon.
func (r *routedRig) saturate(ctx context.Context, op errand, c *client.Client, in *exec.Cmd, period time.Duration) (rate, cpu float64, err error) {
	before, err := cpuTime(in)
	if err != nil {
		return 0, 0, err
	}
	var calls atomic.Int64
	var calling errgroup.Group
	began := time.Now()
	for range callers {
		calling.Go(func() (err error) {
			for more := true; more; more = err == nil && time.Since(began) < period {
				err = r.do(ctx, op, c)
				calls.Add(int64(op.calls))
			}
			return err
		})
	}
	if err := calling.Wait(); err != nil {
		return 0, 0, err
	}
	after, err := cpuTime(in)
	return float64(calls.Load()) / time.Since(began).Seconds(), (after - before) / float64(calls.Load()), err
}

func cpuTime(cmd *exec.Cmd) (seconds float64, err error) {
	proc, err := procfs.NewProc(cmd.Process.Pid)
	if err != nil {
		return 0, fmt.Errorf("this system does not tell a process's CPU time: %w", err)
	}
	stat, err := proc.Stat()
	return stat.CPUTime(), err
}

func withRouter(ctx context.Context, dir string, measure func(*routedRig) error) (err error) {
	self, err := os.Executable()
	if err != nil {
		return err
	} else if dir, err = os.MkdirTemp(dir, "fallow-bench-"); err != nil {
		return err
	}
	in := func(names ...string) string { return filepath.Join(dir, filepath.Join(names...)) }
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if err := os.WriteFile(in("usage"), []byte("0"), 0o600); err != nil {
		return err
	}
	var daemons []*exec.Cmd
	for _, args := range [][]string{
		{"server"},
		{"router", "--join", in("server", daemon.ServerJoinFile)},
		{"agent", "--join", in("server", daemon.AgentJoinFile), "--usage-from", in("usage")},
	} {
		cmd := exec.CommandContext(ctx, self, append(args, "--data", in(args[0]), "--listen", "127.0.0.1:0")...)
		cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
		if err := cmd.Start(); err != nil {
			return err
		}
		defer func() { _, _ = cmd.Cancel(), cmd.Wait() }() // if it has failed, so has the measurement
		daemons = append(daemons, cmd)

		// The join files are there once the server answers.
		ready := []string{"status", "--wait", "1m", "--config", in("server", daemon.AdminFile)}
		if args[0] != "server" {
			ready[len(ready)-1] = in("router", daemon.AdminFile)
		}
		if args[0] == "agent" {
			ready = append(ready, "--nodes", "1")
		}
		if said, err := exec.CommandContext(ctx, self, ready...).CombinedOutput(); err != nil {
			return fmt.Errorf("the %s has not started: %w: %s", args[0], err, said)
		}
	}
	r := &routedRig{leader: daemons[0], router: daemons[1]}
	if r.direct, err = client.Dial(in("server", daemon.AdminFile)); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.direct.Close()) }()
	if r.routed, err = client.Dial(in("router", daemon.AdminFile)); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.routed.Close()) }()
	return measure(r)
}
