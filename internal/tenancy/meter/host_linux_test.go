package meter

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/container/mark"
)

const (
	fallow   = "/usr/bin/fallow"
	agentPID = 10
	mib      = 1 << 20
)

// A fakeMachine has four cores and 1000 MiB, and shows them in a proc tree. A
// tick is 250 ms, so a core is 25 jiffies a tick and a jiffy is 1%.
type fakeMachine struct {
	t     *testing.T
	root  string
	host  *host
	procs map[int]*fakeProc

	busy, total, forks int
	lastPID            int
	tenant             int // jiffies a tick
	tenantMiB          int
}

type fakeProc struct {
	exe            string
	parent, born   int
	rate           int // jiffies a tick
	self, children int
	mib            int
	exiting        bool
	mark           mark.Mark
}

func newFakeMachine(t *testing.T) *fakeMachine {
	m := &fakeMachine{t: t, root: t.TempDir(), procs: map[int]*fakeProc{}, busy: 9000, total: 50000, tenant: 20, tenantMiB: 300}
	m.start(1, 0, "/sbin/init", 0)
	m.start(agentPID, 1, fallow, 2).self = 700
	m.link(fmt.Sprint(agentPID), "self")
	m.publish()
	var err error
	if m.host, err = newHost(m.root); err != nil {
		t.Fatal(err)
	}
	m.tick()
	return m
}

func (m *fakeMachine) start(pid, parent int, exe string, rate int) *fakeProc {
	m.forks++
	m.lastPID = pid
	m.procs[pid] = &fakeProc{exe: exe, parent: parent, born: m.total, rate: rate}
	return m.procs[pid]
}

// exit ends a process after it has used last more jiffies. Its parent waits for
// it, and init takes its children.
func (m *fakeMachine) exit(pid, last int) {
	p := m.procs[pid]
	m.busy += last
	m.procs[p.parent].children += p.self + p.children + last
	delete(m.procs, pid)
	for _, child := range m.procs {
		if child.parent == pid {
			child.parent = 1
		}
	}
	if err := os.RemoveAll(filepath.Join(m.root, fmt.Sprint(pid))); err != nil {
		m.t.Fatal(err)
	}
}

func (m *fakeMachine) link(target, name string) {
	_ = os.Remove(filepath.Join(m.root, name))
	if err := os.Symlink(target, filepath.Join(m.root, name)); err != nil {
		m.t.Fatal(err)
	}
}

func (m *fakeMachine) publish() {
	file := func(name, format string, args ...any) {
		write(m.t, filepath.Join(m.root, name), fmt.Sprintf(format, args...))
	}
	used := m.tenantMiB
	for pid, p := range m.procs {
		used += p.mib
		file(fmt.Sprint(pid, "/stat"), "%d (a (b) c) S %d 0 0 0 0 0 0 0 0 0 %d 0 %d 0 20 0 1 0 %d%s\n",
			pid, p.parent, p.self, p.children, p.born, strings.Repeat(" 0", 30))
		if pages := p.mib * mib / os.Getpagesize(); p.exiting {
			file(fmt.Sprint(pid, "/statm"), "0 0 0 0 0 0 0\n")
		} else {
			file(fmt.Sprint(pid, "/statm"), "999999 %d 5000 0 0 0 0\n", pages+5000)
		}
		file(fmt.Sprint(pid, "/status"), "Tgid:\t%d\n", pid)
		if p.mark != 0 {
			file(fmt.Sprint(pid, "/limits"), "Max resident set          %d  %[1]d  bytes\n", p.mark.Bytes())
		}
		m.link(p.exe, fmt.Sprint(pid, "/exe"))
	}
	// A third each of what is not busy is idle, iowait and steal.
	rest := m.total - m.busy
	file("stat", "cpu  %d 0 0 %d %d 0 0 %d 0 0\nprocesses %d\n", m.busy, rest-rest/3*2, rest/3, rest/3, m.forks)
	file("loadavg", "0.00 0.00 0.00 1/9 %d\n", m.lastPID)
	file("meminfo", "MemTotal: %d kB\nMemFree: 1 kB\nMemAvailable: %d kB\n", 1000<<10, (1000-used)<<10)
}

func (m *fakeMachine) tick() tenancy.Usage {
	m.total += 100
	m.busy += m.tenant
	for _, p := range m.procs {
		p.self += p.rate
		m.busy += p.rate
	}
	m.publish()
	u, err := m.host.Sample()
	if err != nil {
		m.t.Fatal(err)
	}
	return u
}

// expect checks the readings of the next two ticks, which make up a window.
func (m *fakeMachine) expect(cpu, memory float64) {
	m.t.Helper()
	for i := range 2 {
		if u := m.tick(); math.Abs(u.CPU-cpu) > 1e-9 || math.Abs(u.Memory-memory) > 1e-9 {
			m.t.Errorf("tick %d: read %v; want {%v %v}", i, u, cpu, memory)
		}
	}
}

// In each case the tenant is steady, whatever Fallow does.
func TestHostLeavesOutFallow(t *testing.T) {
	for name, events := range map[string][]func(*fakeMachine){
		"a task runs and exits": {
			func(m *fakeMachine) { m.start(20, agentPID, "/bin/sort", 25).mib = 200 },
			func(m *fakeMachine) { m.exit(20, 13) },
		},
		"a child with a lower pid than its parent": {
			func(m *fakeMachine) { m.start(20, agentPID, "/bin/sh", 0); m.start(5, 20, "/bin/sort", 25) },
			func(m *fakeMachine) { m.exit(5, 7); m.exit(20, 1) },
		},
		"a task too brief to be seen": {
			func(m *fakeMachine) { m.start(20, agentPID, "/bin/true", 0); m.exit(20, 15) },
		},
		"another agent, since upgraded, comes and goes": {
			func(m *fakeMachine) {
				m.start(30, 1, fallow+" (deleted)", 5)
				m.start(31, 30, "/bin/sort", 25).mib = 100
			},
			func(m *fakeMachine) { m.exit(30, 2) },
			func(m *fakeMachine) { m.exit(31, 20) },
		},
		"a killed task's child goes to init": {
			func(m *fakeMachine) { m.start(20, agentPID, "/bin/sh", 0); m.start(21, 20, "/bin/sort", 25) },
			func(m *fakeMachine) { m.exit(20, 0); m.exit(21, 18) },
		},
		"an orphan from birth": {
			func(m *fakeMachine) { m.start(20, 1, "/bin/sort", 25).mark = mark.ForAgent("a").Container(1) },
		},
		"a large task is slow to free its memory": {
			func(m *fakeMachine) { m.start(20, agentPID, "/bin/sort", 25).mib = 600 },
			func(m *fakeMachine) { m.procs[20].exiting, m.procs[20].mib = true, 400 },
			func(m *fakeMachine) { m.procs[20].mib = 100 },
			func(m *fakeMachine) { m.exit(20, 3) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := newFakeMachine(t)
			m.expect(0.2, 0.3)
			for _, event := range events {
				event(m)
				m.expect(0.2, 0.3)
			}
		})
	}
}

func TestHostFollowsTheTenant(t *testing.T) {
	m := newFakeMachine(t)
	m.start(20, agentPID, "/bin/sort", 25).mib = 200
	m.expect(0.2, 0.3)
	m.start(40, 1, "/usr/bin/postgres", 40).mib = 150
	if u := m.tick(); u != (tenancy.Usage{CPU: 0.4, Memory: 0.45, Swing: 0.2}) {
		t.Errorf("half a window after the rise, read %v", u)
	}
	m.expect(0.6, 0.45)
}

// guardOnTwoCores plays a tenant's use, at a step every 50 ms, through the meter's
// arithmetic and a guard with one container. The kernel looks at each core 100
// times a second. It returns the first steps at which the container is throttled,
// at which it is evicted and at which the node is busy, or -1.
func guardOnTwoCores(seed uint64, steps int, use func(step int) float64) (throttled, evicted, busy int) {
	var (
		h       host
		machine counters
		random  = rand.New(rand.NewPCG(seed, 0))
		guard   = tenancy.NewGuard(tenancy.Resources{MilliCores: 2000}, 0.33)
		running = []tenancy.Running{{Resources: tenancy.Resources{MilliCores: 1000}}}
	)
	throttled, evicted, busy = -1, -1, -1
	for step := range steps {
		for range 10 {
			if random.Float64() < use(step) {
				machine.busy++
			}
			machine.total++
		}
		h.stepCPU(machine, span[jiffies]{})
		v := guard.Step(time.UnixMilli(int64(50*step)), tenancy.Usage{CPU: h.cpu, Swing: h.swing}, running)
		for first, happens := range map[*int]bool{&throttled: len(v.Throttle) > 0, &evicted: len(v.Evict) > 0, &busy: v.Busy} {
			if happens && *first < 0 {
				*first = step
			}
		}
	}
	return throttled, evicted, busy
}

func TestRisesCountAndBlipsDoNot(t *testing.T) {
	const rise = 40
	burst := func(steps int) func(int) float64 {
		return func(step int) float64 {
			if step >= rise && step < rise+steps {
				return 1
			}
			return 0.05
		}
	}
	for seed := range uint64(20) {
		if throttled, evicted, busy := guardOnTwoCores(seed, 100, burst(100)); throttled != rise || evicted != rise+20 || busy != rise+5 {
			t.Errorf("a rise at step %d: throttled at %d, evicted at %d, busy at %d", rise, throttled, evicted, busy)
		}
		if throttled, evicted, busy := guardOnTwoCores(seed, 100, burst(4)); throttled != rise || evicted >= 0 || busy >= 0 {
			t.Errorf("a blip of 200 ms: throttled at %d, evicted at %d, busy at %d", throttled, evicted, busy)
		}
		if _, evicted, _ := guardOnTwoCores(seed, 100, burst(12)); evicted >= 0 {
			t.Errorf("a burst of 600 ms: evicted at step %d", evicted)
		}
		if throttled, _, _ := guardOnTwoCores(seed, 1200, burst(0)); throttled >= 0 {
			t.Errorf("noise: throttled at step %d", throttled)
		}
		if _, _, busy := guardOnTwoCores(seed, 1200, func(int) float64 { return 0.45 }); busy >= 0 {
			t.Errorf("noise at a use of 45%%: busy at step %d", busy)
		}
	}
}

func TestPressure(t *testing.T) {
	p, now := pressure{proc: &proc{root: t.TempDir()}}, time.Unix(0, 0)
	if p.high(now) {
		t.Error("a kernel that does not tell is under pressure")
	}
	if err := os.Mkdir(filepath.Join(p.proc.root, "pressure"), 0o755); err != nil {
		t.Fatal(err)
	}
	stalled, scanned := 9_000_000, 5000
	for i, step := range []struct {
		stallMS, scans int
		want           bool
	}{
		{0, 0, false}, {0, 0, false},
		{5, 100, false}, {5, 100, false}, // ordinary reclaim
		{40, 100, false}, {40, 100, true}, {40, 100, true},
		{0, 0, false},
		{40, 0, false}, {40, 0, false}, {40, 0, false}, // a group at its own limit
	} {
		now, stalled, scanned = now.Add(50*time.Millisecond), stalled+1000*step.stallMS, scanned+step.scans
		write(t, filepath.Join(p.proc.root, "pressure/memory"), fmt.Sprintf("some avg10=0.00 avg60=0.00 avg300=0.00 total=%d\nfull avg10=0.00 avg60=0.00 avg300=0.00 total=1\n", stalled))
		write(t, filepath.Join(p.proc.root, "vmstat"), fmt.Sprintf("pgscan_kswapd %d\npgscan_direct 7\npgscan_file %d\n", scanned, i))
		if got := p.high(now); got != step.want {
			t.Errorf("step %d: pressure is %v", i, got)
		}
	}
}

func TestHostNoticesAReusedPID(t *testing.T) {
	m := newFakeMachine(t)
	m.start(20, agentPID, "/bin/sleep", 0)
	m.tick()
	m.exit(20, 0)
	m.start(20, 1, "/usr/bin/postgres", 30)
	m.tick()
	m.expect(0.5, 0.3)
}

func TestHostCountsThreadsOnce(t *testing.T) {
	m := newFakeMachine(t)
	m.forks, m.lastPID = m.forks+1, agentPID+1
	write(t, filepath.Join(m.root, "11/status"), "Tgid:\t10\n")
	write(t, filepath.Join(m.root, "11/stat"), "11 (fallow) S 1"+strings.Repeat(" 0", 48))
	m.link(fallow, "11/exe")
	m.tick()
	if m.host.census.own.has(11) {
		t.Error("a thread was taken for a process")
	}
}

func TestHostNoticesAnExec(t *testing.T) {
	m := newFakeMachine(t)
	script := m.start(40, 1, "/bin/sh", 10)
	m.tick()
	m.expect(0.3, 0.3)
	script.exe = fallow
	for range 8 {
		if u := m.tick(); u.CPU < 0.2 {
			t.Errorf("read %v: the script's past was taken from the tenant", u)
		}
	}
	m.expect(0.2, 0.3)
}

func TestHostOnThisMachine(t *testing.T) {
	size, err := Machine()
	if err != nil || size.MilliCores < 1000 || size.Memory < 16*mib {
		t.Errorf("Machine() = %v, %v", size, err)
	}
	h, err := newHost("/proc")
	if err != nil {
		t.Fatal(err)
	}
	if u, err := h.Sample(); err != nil || u.Memory >= 1 {
		t.Errorf("Sample() = %v, %v", u, err)
	}
	if own := &h.census.own; !own.has(os.Getpid()) || own.has(os.Getppid()) || own.memory.low == 0 {
		t.Errorf("own processes are %v, with %v bytes; want this one and not its parent", own.accounts, own.memory)
	}
}

func TestProcAgreesWithAFullParser(t *testing.T) {
	p := &proc{root: procRoot}
	before, _ := p.stat(os.Getpid())
	self, err := procfs.Self()
	if err != nil {
		t.Fatal(err)
	}
	want, statErr := self.Stat()
	fs, _ := procfs.NewDefaultFS()
	machine, machineErr := fs.Stat()
	got, _ := p.stat(os.Getpid())
	c, err := p.counters()
	if err = errors.Join(statErr, machineErr, err); err != nil {
		t.Fatal(err)
	}
	if used := jiffies(want.UTime + want.STime); got.parent != want.PPID || got.started != int64(want.Starttime) || got.ended || before.self > used || got.self < used {
		t.Errorf("read %+v; want %+v", got, want)
	}
	if c.cores != len(machine.CPU) || c.forks < machine.ProcessCreated || c.busy < jiffies(100*machine.CPUTotal.User) || c.total-c.busy < jiffies(100*machine.CPUTotal.Idle) {
		t.Errorf("read %+v; want %+v", c, machine)
	}
}

func BenchmarkHostSample(b *testing.B) {
	m, err := NewHost()
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if _, err := m.Sample(); err != nil {
			b.Fatal(err)
		}
	}
}
