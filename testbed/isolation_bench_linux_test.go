package testbed

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
)

// burn keeps a core busy for a minute at most.
const burn = `timeout 60 sh -c "while :; do :; done"`

// machineNode returns a cluster with one agent of this machine's size. It
// measures its tenant, unless given --usage-from.
func machineNode(b *testing.B, flags ...string) *cluster {
	return oneNode(b, append([]string{"--cores", "0", "--memory", "0", "--usage-from", ""}, flags...)...)
}

// startLoad starts an ordinary process that is busy on each core.
func (c *cluster) startLoad() (pids []int, stop func()) {
	var load []*exec.Cmd
	for range runtime.NumCPU() {
		cmd := exec.Command("sh", "-c", "ulimit -t 60; while :; do :; done")
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		c.must(cmd.Start())
		load, pids = append(load, cmd), append(pids, cmd.Process.Pid)
	}
	return pids, func() {
		for _, cmd := range load {
			c.must(cmd.Process.Kill())
			_ = cmd.Wait()
		}
	}
}

// tasksCPU returns the CPU time of the agent's descendants, living and dead.
func (c *cluster) tasksCPU() time.Duration {
	all, err := procfs.AllProcs()
	c.must(err)
	children := map[int][]procfs.ProcStat{}
	for _, p := range all {
		if s, err := p.Stat(); err == nil {
			children[s.PPID] = append(children[s.PPID], s)
		}
	}
	var jiffies int
	agent := c.running["n1"].Process.Pid
	for todo := slices.Clone(children[os.Getpid()]); len(todo) > 0; todo = todo[1:] {
		switch s := todo[0]; {
		case s.PID == agent:
			jiffies += s.CUTime + s.CSTime
		case s.PPID == os.Getpid():
			continue
		default:
			jiffies += int(s.UTime+s.STime) + s.CUTime + s.CSTime
		}
		todo = append(todo, children[todo[0].PID]...)
	}
	return time.Duration(jiffies) * 10 * time.Millisecond
}

func quantile(values []time.Duration, q float64) float64 {
	slices.Sort(values)
	return values[int(q*float64(len(values)-1))].Seconds() * 1000
}

// A neighbour starts work beside the service. It returns that work's CPU time so
// far, and how to stop it.
type neighbour func(c *cluster) (used func() time.Duration, stop func())

func unconfined(c *cluster) (func() time.Duration, func()) {
	pids, stop := c.startLoad()
	return func() (sum time.Duration) {
		for _, pid := range pids {
			sum += cpuTime(pid)
		}
		return sum
	}, stop
}

// Jobs ask for small shares, so that some always fit, and use all that they can get.
var (
	burners = fmt.Sprintf("stages: [{name: burn, tasks: 1000, cores: 0.25, run: '%s & %[1]s'}]", burn)
	shuffle = `stages:
  - {name: map, input: /lines, tasks: 4, cores: 0.25, memory: 64MiB, run: cat}
  - {name: reduce, from: map, tasks: 2, cores: 0.25, run: uniq}
  - {name: again, from: reduce, tasks: 4, cores: 0.25, memory: 64MiB, run: cat}
  - {name: end, from: again, tasks: 2, cores: 0.25, run: wc -l}`
)

// jobs submits enough copies of a job to outlast the service.
func jobs(spec string, copies int) neighbour {
	return func(c *cluster) (func() time.Duration, func()) {
		var ids []string
		for range copies {
			ids = append(ids, c.submit(spec))
		}
		c.awaitAttempt(ids[0])
		return c.tasksCPU, func() {
			unfinished := 0
			for _, id := range slices.Backward(ids) {
				if listing[job](c, "job", "show", id).State == "failed" {
					c.Fatalf("%s has failed:\n%s", id, c.fallow("job", "show", id))
				}
				if _, err := c.try("job", "cancel", id); err == nil {
					unfinished++
				}
			}
			if unfinished == 0 {
				c.Fatal("the jobs ended before the service did")
			}
			c.eventually(func() error {
				if n := len(c.children("n1")); n > 1 { // the lifeline stays
					return fmt.Errorf("the agent has %d children", n)
				}
				return nil
			})
			time.Sleep(time.Second) // for the job's files to be deleted
		}
	}
}

// A scene is what runs beside the service. Without a reserve, and told that the
// tenant is idle, an agent lets tasks have every core, so that only their priority
// protects the tenant.
type scene struct {
	name      string
	neighbour neighbour
	noReserve bool
}

// BenchmarkTenantLatency runs a service of one thread, and one of a thread for
// each core, in every scene.
func BenchmarkTenantLatency(b *testing.B) {
	for _, threads := range slices.Compact([]int{1, runtime.NumCPU()}) {
		for _, s := range []scene{
			{"unconfined", unconfined, false},
			{"burners", jobs(burners, 1), false},
			{"shuffle", jobs(shuffle, 8), false},
			{"burners-no-reserve", jobs(burners, 1), true},
		} {
			b.Run(fmt.Sprintf("threads=%d/%s", threads, s.name), func(b *testing.B) { s.measure(b, threads) })
		}
	}
}

// measure runs the service alone and beside the neighbour by turns, on the same arrivals.
func (s scene) measure(b *testing.B, threads int) {
	var flags []string
	if s.noReserve {
		usage := filepath.Join(b.TempDir(), "usage")
		if err := os.WriteFile(usage, []byte("0"), 0o644); err != nil {
			b.Fatal(err)
		}
		flags = []string{"--reserve", "0", "--usage-from", usage}
	}
	c := machineNode(b, flags...)
	c.fallow("fs", "put", c.write("lines", randomLines(64<<20)), "/lines")
	c.must(os.Remove(c.path("lines")))
	daemons := func() time.Duration {
		return cpuTime(c.running["n1"].Process.Pid) + cpuTime(c.running["server"].Process.Pid)
	}

	var alone, beside []time.Duration
	var took, work, overhead time.Duration
	for round := 0; b.Loop(); round++ {
		// Alone means without even an idle agent.
		c.signalAll(syscall.SIGSTOP)
		alone = append(alone, c.runService(threads, round)...)
		c.signalAll(syscall.SIGCONT)

		used, stop := s.neighbour(c)
		began, workBefore, overheadBefore := time.Now(), used(), daemons()
		beside = append(beside, c.runService(threads, round)...)
		took, work, overhead = took+time.Since(began), work+used()-workBefore, overhead+daemons()-overheadBefore
		stop()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(quantile(alone, 0.99), "alone-p99-ms")
	b.ReportMetric(quantile(beside, 0.99), "beside-p99-ms")
	b.ReportMetric(quantile(beside, 0.99)/quantile(alone, 0.99), "ratio")
	b.ReportMetric(float64(work)/float64(took), "work-cores")
	b.ReportMetric(float64(overhead)/float64(took), "daemon-cores")
}

func (c *cluster) signalAll(sig os.Signal) {
	for _, cmd := range c.running {
		c.must(cmd.Process.Signal(sig))
	}
}

func randomLines(size int) string {
	var text strings.Builder
	for random := rand.New(rand.NewPCG(1, 2)); text.Len() < size; {
		fmt.Fprintf(&text, "%016x\t%064d\n", random.Uint64(), text.Len())
	}
	return text.String()
}

// BenchmarkReaction times how long a task goes on after its tenant rises: until
// it has been told to stop or, for memory, to die.
func BenchmarkReaction(b *testing.B) {
	fromFile := func(use string) func(*cluster) func() {
		return func(c *cluster) func() {
			c.write("n1.usage", use)
			return func() { c.write("n1.usage", "0") }
		}
	}
	for _, s := range []struct {
		name     string
		measured bool
		rise     func(*cluster) (fall func())
	}{
		{"cpu-measured", true, func(c *cluster) func() { _, stop := c.startLoad(); return stop }},
		{"cpu-from-file", false, fromFile("0.6")},
		{"memory-from-file", false, fromFile("0 0.9")},
	} {
		b.Run(s.name, func(b *testing.B) {
			var c *cluster
			if s.measured {
				c = machineNode(b)
			} else {
				c = oneNode(b)
			}
			var delays []time.Duration
			for b.Loop() {
				id, task := c.hangingTask(0.5, burn)
				// Let the tenant's quiet sink in, and rise at any phase of the agent's clock.
				time.Sleep(time.Second + rand.N(200*time.Millisecond))
				if !halted(task) {
					began := time.Now()
					fall := s.rise(c)
					for !halted(task) && time.Since(began) < 10*time.Second {
						time.Sleep(time.Millisecond)
					}
					delays = append(delays, time.Since(began))
					fall()
				}
				c.fallow("job", "cancel", id)
			}
			if len(delays) == 0 {
				b.Fatal("the machine is too busy for a task to run")
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(len(delays)), "rises")
			b.ReportMetric(quantile(delays, 0.5), "median-ms")
			b.ReportMetric(quantile(delays, 1), "max-ms")
		})
	}
}

// halted reports whether a process that was asleep is stopped, dead, or waiting
// for a CPU on which to become so.
func halted(p procfs.Proc) bool {
	s, err := p.Stat()
	return err != nil || s.State != "S"
}

// BenchmarkIdleAgent watches an agent that measures its tenant, for five seconds a round.
func BenchmarkIdleAgent(b *testing.B) {
	c := machineNode(b)
	agent, err := procfs.NewProc(c.running["n1"].Process.Pid)
	c.must(err)
	began, before := time.Now(), cpuTime(agent.PID)
	for b.Loop() {
		time.Sleep(5 * time.Second)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*float64(cpuTime(agent.PID)-before)/float64(time.Since(began)), "%-of-a-core")
	status, err := agent.NewStatus()
	c.must(err)
	b.ReportMetric(float64(status.VmRSS)/(1<<20), "resident-MiB")
}
