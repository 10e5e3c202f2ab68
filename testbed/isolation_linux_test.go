package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/procfs"
)

// oneNode returns a cluster whose agent n1 has these flags on top of the usual.
func oneNode(t testing.TB, flags ...string) *cluster {
	c := newCluster(t, 0)
	c.args["n1"] = append(c.agentArgs(1), flags...)
	c.start("n1")
	c.awaitNodes(1)
	return c
}

// hangingTask starts a task that runs command, and returns its job and its process.
func (c *cluster) hangingTask(cores float64, command string) (id string, p procfs.Proc) {
	id = c.submit(fmt.Sprintf("stages: [{name: s, cores: %g, memory: 64MiB, run: 'echo $$ >&2; %s'}]", cores, command))
	c.awaitAttempt(id)
	c.eventually(func() error {
		_, err := fmt.Sscan(c.fallow("job", "logs", id, "--attempt", "1"), &p.PID)
		return err
	})
	p, err := procfs.NewProc(p.PID)
	c.must(err)
	return id, p
}

// children returns a daemon's child processes.
func (c *cluster) children(name string) (children []procfs.Proc) {
	all, err := procfs.AllProcs()
	c.must(err)
	for _, p := range all {
		if s, err := p.Stat(); err == nil && s.PPID == c.running[name].Process.Pid {
			children = append(children, p)
		}
	}
	return children
}

func (c *cluster) worker() procfs.Proc {
	for _, p := range c.children("n1") {
		if args, _ := p.CmdLine(); slices.Contains(args, "fallow-task-worker") {
			return p
		}
	}
	c.Fatal("the agent has no worker")
	return procfs.Proc{}
}

// Each task is bounded, and succeeds in the end if its limit does not hold.
func TestGreedyTaskHarmsOnlyItself(t *testing.T) {
	t.Parallel()
	c := oneNode(t, "--task-scratch", "4MiB", "--task-processes", "20")
	bystander, _ := c.hangingTask(0.1, "sleep 600")
	for stages, limit := range map[string]string{
		`run: '(for i in $(seq 40); do sleep 60 & done); sleep 60'}`:                       "20 processes and threads",
		`run: 'dd if=/dev/zero bs=40M count=1 | sleep 60', memory: 16MiB}`:                 "16 MiB of memory",
		`run: 'for f in a b c; do head -c 2000000 /dev/zero >$f; done; sleep 60'}`:         "4.0 MiB of scratch space",
		`run: 'seq -f %0999g 9000; sleep 60', memory: 8MiB}, {name: b, from: a, run: cat}`: "4.0 MiB of scratch space", // in spills
	} {
		c.refused("over its limit of "+limit, "job", "run", c.write("greedy.yaml", "stages: [{name: a, retries: 0, "+stages+"]"))
	}
	if a := listing[job](c, "job", "show", bystander).Attempts; len(a) != 1 || a[0].State != "running" {
		t.Errorf("the attempts of another job are %+v", a)
	}
}

func TestWorkerYieldsAsItsTaskDoes(t *testing.T) {
	t.Parallel()
	c := oneNode(t)
	id, task := c.hangingTask(1, "sleep 600")
	worker := c.worker()
	const schedIdle = 5
	threads, err := procfs.AllThreads(worker.PID)
	c.must(err)
	for _, thread := range threads {
		if s, err := thread.Stat(); err == nil && s.Policy != schedIdle {
			t.Errorf("a thread of the worker has the scheduling policy %d", s.Policy)
		}
	}
	cgroups := func(p procfs.Proc) int {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", p.PID))
		c.must(err)
		return strings.Count(string(text), "/fallow-")
	}
	if cgroups(worker) != cgroups(task) {
		t.Errorf("the worker is in %d of the agent's cgroups, and the task in %d", cgroups(worker), cgroups(task))
	}

	process, err := os.FindProcess(worker.PID)
	c.must(err)
	c.must(process.Kill())
	c.eventually(func() error {
		a := listing[struct{ Attempts []struct{ Error string } }](c, "job", "show", id).Attempts
		if !strings.Contains(a[0].Error, "moves the task's data ended early: killed by signal SIGKILL") {
			return fmt.Errorf("without its worker, the attempt's error is %q", a[0].Error)
		}
		return nil
	})
}

func TestQuotaFollowsTheTenant(t *testing.T) {
	t.Parallel()
	c := oneNode(t, "--reserve", "0.25")
	if on := listing[[]struct{ Protections []string }](c, "nodes", "ls")[0].Protections; !slices.Contains(on, "cpu-quota") || !slices.Contains(on, "cpu-idle") {
		t.Skip("needs the cpu controller; there are only ", on)
	}
	_, task := c.hangingTask(0.1, "sleep 600")
	groups, err := task.Cgroups()
	c.must(err)
	in := groups[slices.IndexFunc(groups, func(g procfs.Cgroup) bool { return len(groups) == 1 || slices.Contains(g.Controllers, "cpu") })]
	tree, file := filepath.Join("/sys/fs/cgroup", filepath.Dir(in.Path)), "cpu.max"
	if in.HierarchyID != 0 {
		tree, file = filepath.Join("/sys/fs/cgroup/cpu", filepath.Dir(in.Path)), "cpu.cfs_quota_us"
	}
	for _, step := range []struct {
		use       string
		low, high int // microseconds in 100 ms
	}{{"0", 140_000, 150_000}, {"0.5", 10_000, 50_000}} {
		c.write("n1.usage", step.use)
		c.eventually(func() error {
			text, err := os.ReadFile(filepath.Join(tree, file))
			var quota int
			if _, _ = fmt.Sscan(string(text), &quota); quota < step.low || quota > step.high {
				return fmt.Errorf("at a use of %s the quota is %q: %w", step.use, text, err)
			}
			return nil
		})
	}

	c.kill("n1")
	c.eventually(func() error {
		if _, err := os.Stat(tree); err == nil {
			return fmt.Errorf("the killed agent has left %s", tree)
		}
		return nil
	})
}
