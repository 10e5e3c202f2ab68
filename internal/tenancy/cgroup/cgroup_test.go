package cgroup

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// A fake is a kernel made of ordinary files. It makes a new group's files as the
// real one would, but acts on nothing that is written to them.
type fake struct {
	*testing.T
	kernel
	closed []string // groups in which none may be made
}

var (
	v2Files = map[string]string{
		"cgroup.type": "domain", "cgroup.procs": "", "cgroup.subtree_control": "", "cgroup.controllers": "cpuset cpu io memory pids",
		"cpu.idle": "0", "cpu.max": "max 100000", "cpu.weight": "100", "io.max": "", "pids.max": "max", "pids.events": "max 0",
		"memory.max": "max", "memory.swap.max": "max", "memory.oom.group": "0", "memory.events": "max 0\noom 0\noom_kill 0",
	}
	v1Files = map[string]string{ // of a kernel without cpu.idle or swap accounting
		"cgroup.procs": "", "tasks": "", "cpu.shares": "1024", "cpu.cfs_quota_us": "-1",
		"memory.limit_in_bytes": "9223372036854771712", "memory.swappiness": "60",
	}
	everything = Config{Name: "fallow", Yield: true, DiskRate: 1000}
)

const v2Mount = "30 20 0:26 / /cg rw - cgroup2 cgroup2 rw,nsdelegate\n"

// noProcess is above any real pid, so that to kill it harms nothing.
const noProcess = 1 << 30

// newFake returns a machine that has the named groups, under /cg.
func newFake(t *testing.T, files map[string]string, mounts, memberships string, groups ...string) *fake {
	f := &fake{T: t}
	f.root = t.TempDir()
	f.mkdir = func(path string) error {
		if slices.ContainsFunc(f.closed, func(g string) bool { return f.path(g) == filepath.Dir(path) }) {
			return fs.ErrPermission
		}
		err := os.Mkdir(path, 0o755)
		for name, text := range files {
			err = errors.Join(err, os.WriteFile(filepath.Join(path, name), []byte(text), 0o644))
		}
		return err
	}
	f.rmdir = func(path string) error {
		if children, _ := filepath.Glob(path + "/*/cgroup.procs"); len(children) > 0 {
			return syscall.EBUSY
		}
		return os.RemoveAll(path)
	}
	for _, g := range append([]string{"."}, groups...) {
		f.must(f.mkdir(f.path(g)))
	}
	f.set("../proc/1/mountinfo", mounts)
	f.set("../proc/1/cgroup", memberships)
	f.set("../sys/block/sda/dev", "8:0\n")
	f.set("../sys/block/sda/device", "")
	f.set("../sys/block/zram0/dev", "252:0\n")
	f.must(os.Symlink("1", f.path("../proc/self")))
	return f
}

func (f *fake) path(name string) string { return filepath.Join(f.root, "cg", name) }

func (f *fake) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fake) set(name, text string) {
	f.must(errors.Join(os.MkdirAll(filepath.Dir(f.path(name)), 0o755), os.WriteFile(f.path(name), []byte(text), 0o644)))
}

func (f *fake) want(files map[string]string) {
	f.Helper()
	for name, want := range files {
		if got, err := os.ReadFile(f.path(name)); string(got) != want {
			f.Errorf("%s holds %q, %v; want %q", name, got, err, want)
		}
	}
}

// start opens a tree, and makes a group that noProcess has joined.
func (f *fake) start() (*Tree, *Group) {
	tree, err := f.open(everything)
	f.must(err)
	tree.SetQuota(1500)
	g, err := tree.New("1", Limits{MilliCores: 500, Memory: 1 << 20, Processes: 9})
	f.must(err)
	if on := g.Inspect(noProcess); len(on) > 0 {
		f.Errorf("a process outside the group has %v", on)
	}
	for _, d := range g.dirs {
		f.must(d.write("cgroup.procs", noProcess))
	}
	return tree, g
}

func (f *fake) wantProtections(g *Group, want string) {
	f.Helper()
	if got := strings.Join(g.Inspect(noProcess), " "); got != want {
		f.Errorf("protections are %q; want %q", got, want)
	}
}

func TestVersion2(t *testing.T) {
	f := newFake(t, v2Files, v2Mount, "0::/system.slice/fallow.service\n", "system.slice", "system.slice/fallow.service")
	f.must(os.Remove(f.path("cgroup.type")))
	f.set("cgroup.procs", "2\n")
	f.set("cgroup.subtree_control", "memory pids")
	tree, g := f.start()
	f.want(map[string]string{
		"cgroup.subtree_control": "+cpu +io", "fallow/cgroup.subtree_control": "+memory +pids +cpu +io",
		"fallow/cpu.idle": "1", "fallow/cpu.max": "150000 100000", "fallow/io.max": "8:0 rbps=1000 wbps=1000",
		"fallow/1/cpu.weight": "50", "fallow/1/pids.max": "9",
		"fallow/1/memory.max": "1048576", "fallow/1/memory.swap.max": "0", "fallow/1/memory.oom.group": "1",
	})
	f.wantProtections(g, "cpu-idle cpu-quota memory-limit no-swap process-limit io-cap")
	f.set("fallow/cpu.max", "max 100000")
	f.set("fallow/1/memory.max", "max")
	f.wantProtections(g, "cpu-idle process-limit io-cap")
	tree.SetQuota(0)
	f.want(map[string]string{"fallow/cpu.max": "5000 100000"})

	f.set("fallow/1/memory.events", "max 40\noom 0\noom_kill 1")
	if g.OutOfMemory() || g.OutOfProcesses() {
		t.Error("the machine's shortage is blamed on the group")
	}
	f.set("fallow/1/memory.events", "max 40\noom 1\noom_kill 1")
	f.set("fallow/1/pids.events", "max 3")
	if !g.OutOfMemory() || !g.OutOfProcesses() {
		t.Error("a limit that was hit goes unnoticed")
	}

	f.must(tree.Close())
	if _, err := os.Stat(f.path("fallow")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the tree is still there: %v", err)
	}
}

func TestDelegatedUnit(t *testing.T) {
	f := newFake(t, v2Files, v2Mount, "0::/slice/unit/agent\n", "slice", "slice/unit", "slice/unit/agent")
	f.must(os.Remove(f.path("cgroup.type")))
	f.closed = []string{".", "slice"}
	f.set("slice/unit/cgroup.controllers", "cpu memory pids")
	_, g := f.start()
	f.want(map[string]string{"cgroup.subtree_control": "", "slice/unit/fallow/cpu.idle": "1"})
	f.wantProtections(g, "cpu-idle-nested cpu-quota memory-limit no-swap process-limit")
}

func TestNamespace(t *testing.T) {
	f := newFake(t, v2Files, v2Mount, "0::/agent\n", "agent")
	_, g := f.start()
	f.wantProtections(g, "cpu-idle-nested cpu-quota memory-limit no-swap process-limit io-cap")

	f = newFake(t, v2Files, v2Mount, "0::/\n")
	f.set("cgroup.procs", "1\n")
	if tree, g := f.start(); len(tree.Paths()) > 0 || g.Enforces() {
		t.Errorf("a group with processes was given children: %v", tree.Paths())
	}
	f.want(map[string]string{"cgroup.subtree_control": ""})
}

func TestOldVersion1(t *testing.T) {
	f := newFake(t, v1Files,
		"31 20 0:27 / /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct\n32 20 0:28 /pod /cg/memory rw - cgroup cgroup rw,memory\n",
		"3:pids:/\n2:memory:/pod/unit\n1:cpu,cpuacct:/unit\n0::/\n",
		"cpu", "cpu/unit", "memory", "memory/unit", "memory/elsewhere", "memory/elsewhere/fallow", "memory/elsewhere/fallow/3")
	_, g := f.start()
	f.want(map[string]string{
		"cpu/fallow/cpu.shares": "2", "cpu/fallow/cpu.cfs_quota_us": "150000", "cpu/fallow/1/cpu.shares": "512",
		"memory/unit/fallow/1/memory.limit_in_bytes": "1048576",
	})
	f.wantProtections(g, "cpu-quota memory-limit no-swap")
	if _, err := os.Stat(f.path("memory/elsewhere/fallow")); !errors.Is(err, fs.ErrNotExist) || g.Enforces() {
		t.Errorf("an earlier run's group: %v; without the pids controller, Enforces is %v", err, g.Enforces())
	}
}
