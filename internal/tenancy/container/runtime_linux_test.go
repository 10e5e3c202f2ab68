package container

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// startAgent runs the calling test again as an agent with one throttled task,
// and returns that process, its lifeline's pid and the task's children.
func startAgent(t *testing.T, cfg Config) (agent *exec.Cmd, lifeline int, children []int) {
	if dir := os.Getenv("AGENT_DIR"); dir != "" {
		r := newRuntime(t, Config{Dir: dir, ID: os.Getenv("AGENT_ID"), NoTenant: true, noCgroups: os.Getenv("AGENT_NO_CGROUPS") == "true"})
		c := create(t, r, Spec{})
		pids, done := runBehind(t.Context(), t, c, strays+"wait")
		c.Throttle(true)
		fmt.Println(r.lifeline.cmd.Process.Pid, pids[0], pids[1], pids[2])
		t.Fatal(<-done)
	}
	agent = exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
	agent.Env = append(os.Environ(), "AGENT_DIR="+cfg.Dir, "AGENT_ID="+cfg.ID, "GOTMPDIR="+cfg.Dir, fmt.Sprint("AGENT_NO_CGROUPS=", cfg.noCgroups))
	out, err := agent.StdoutPipe()
	must(t, errors.Join(err, agent.Start()))
	pids := readPIDs(t, out)
	awaitStates(t, pids[1:], "TTT")
	return agent, pids[0], pids[1:]
}

func kill(t *testing.T, agent *exec.Cmd) {
	must(t, agent.Process.Kill())
	_ = agent.Wait()
}

// cgroupsOf returns the folders of a runtime's cgroups.
func cgroupsOf(cfg Config) (found []string) {
	_ = filepath.WalkDir("/sys/fs/cgroup", func(path string, _ fs.DirEntry, _ error) error {
		if filepath.Base(path) == cfg.name() {
			found = append(found, path)
		}
		return nil
	})
	return found
}

func TestTasksDieWithTheAgent(t *testing.T) { eitherWay(t, testTasksDieWithTheAgent) }

func testTasksDieWithTheAgent(t *testing.T, cfg Config) {
	agent, lifeline, children := startAgent(t, cfg)
	other, _ := runBehind(t.Context(), t, newContainerWithID(t, cfg.ID+"-other"), strays+"wait")
	kill(t, agent)
	awaitStates(t, append(children, lifeline), "----")
	if got := states(other); got != "RRR" {
		t.Errorf("another agent's tasks are %s", got)
	}
	if left := cgroupsOf(cfg); len(left) > 0 {
		t.Errorf("the dead agent has left %v", left)
	}
	newRuntime(t, cfg) // to clear the dead agent's scratch
}

func newContainerWithID(t *testing.T, id string) *Container {
	return create(t, newRuntime(t, Config{Dir: t.TempDir(), ID: id, NoTenant: true}), Spec{})
}

func TestRestartEndsLeftovers(t *testing.T) { eitherWay(t, testRestartEndsLeftovers) }

func testRestartEndsLeftovers(t *testing.T, cfg Config) {
	agent, lifeline, children := startAgent(t, cfg)
	other, _ := runBehind(t.Context(), t, newContainerWithID(t, cfg.ID+"-other"), strays+"wait")
	watcher, err := os.FindProcess(lifeline)
	must(t, errors.Join(err, watcher.Kill()))
	awaitStates(t, []int{lifeline}, "-")
	kill(t, agent)
	if got := states(children); got != "TTT" {
		t.Fatalf("without a lifeline the children are %s", got)
	}

	r := newRuntime(t, cfg)
	if got := states(append(children, other...)); got != "---RRR" {
		t.Errorf("the old tasks and another agent's are %s", got)
	}
	for _, dir := range []string{r.folders.scratch, r.folders.private} {
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("%s holds %v, %v", dir, left, err)
		}
	}
	for _, tree := range r.tree.Paths() {
		if left, _ := filepath.Glob(tree + "/*/cgroup.procs"); len(left) > 0 {
			t.Errorf("the earlier run has left %v", left)
		}
	}
	must(t, r.Close())
	if left := cgroupsOf(cfg); len(left) > 0 {
		t.Errorf("Close has left %v", left)
	}
}

func TestLifelineIsReplaced(t *testing.T) {
	r := newRuntime(t, testConfig(t))
	old := r.lifeline.cmd.Process
	must(t, old.Kill())
	awaitStates(t, []int{old.Pid}, "-")
	shellOutput(t, create(t, r, Spec{}), "true")
	if got := states([]int{r.lifeline.cmd.Process.Pid}); got != "R" {
		t.Errorf("the lifeline is %s", got)
	}
}

func TestFiles(t *testing.T) {
	r := newRuntime(t, testConfig(t))
	c := create(t, r, Spec{Files: map[string][]byte{"config": []byte("a\n"), "lib/x": []byte("b\n")}})
	got := shellOutput(t, c, `cat config lib/x; stat -c %a . config; find . ! -user $(id -u)`)
	if want := "a\nb\n700\n600\n"; got != want {
		t.Errorf("got %q; want %q", got, want)
	}
	for _, name := range []string{"../x", filepath.Join(t.TempDir(), "x"), ""} {
		if _, err := r.Create(Spec{Files: map[string][]byte{name: nil}}); err == nil || !strings.Contains(err.Error(), "not a path inside") {
			t.Errorf("%q: got %v", name, err)
		}
	}
	if left, _ := os.ReadDir(r.folders.scratch); len(left) != 1 {
		t.Errorf("refused containers left folders: %v", left)
	}
}

func TestEachJobHasItsOwnUser(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	r := newRuntime(t, testConfig(t))
	a, b := create(t, r, Spec{Job: 7}), create(t, r, Spec{Job: 8})
	got := shellOutput(t, a, `id -u; id -G; for d in "$HOME" "$OTHER" "$PRIVATE"; do test -r "$d" && echo yes || echo no; done`,
		"OTHER="+b.Dir(), "PRIVATE="+a.Private())
	if want := fmt.Sprintf("%d\n%[1]d\nyes\nno\nno\n", r.userOf(7)); got != want {
		t.Errorf("got %q; want %q", got, want)
	}

	cfg := testConfig(t)
	cfg.ID, cfg.Scratch = cfg.ID+"-closed", t.TempDir()
	must(t, os.Chmod(cfg.Scratch, 0o700))
	if _, err := NewRuntime(cfg); err == nil || !strings.Contains(err.Error(), "has mode 0700") {
		t.Errorf("with a scratch folder out of reach, got %v", err)
	}
}

func TestCloseRemovesOnlyTheScratch(t *testing.T) {
	shared, err := os.MkdirTemp("/tmp", "fallow-test")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(shared)) })
	kept := filepath.Join(shared, "kept")
	must(t, errors.Join(os.Chmod(shared, 0o755), os.WriteFile(kept, nil, 0o644)))

	cfg := testConfig(t)
	cfg.Scratch = shared
	r := newRuntime(t, cfg)
	c := create(t, r, Spec{})
	shellOutput(t, c, `mkdir -p a/b; : >a/b/f; ln -s "$SHARED" a/link; chmod 0 a/b; chmod 500 a; chmod 0 .`, "SHARED="+shared)
	must(t, c.Close())
	if exists(c.Dir()) || exists(c.Private()) {
		t.Error("the container's folders are still there")
	}
	must(t, r.Close())
	left, _ := filepath.Glob(shared + "/*")
	if info, err := os.Stat(shared); err != nil || info.Mode().Perm() != 0o755 || len(left) != 1 || left[0] != kept {
		t.Errorf("the folder that was lent holds %v: %v, %v", left, info, err)
	}

	_, createErr := r.Create(Spec{})
	if runErr := c.runWith(t.Context(), "true", nil, nil, nil, nil); !errors.Is(createErr, ErrClosed) || !errors.Is(runErr, ErrClosed) {
		t.Errorf("after Close, Create gave %v and Run %v", createErr, runErr)
	}
}

func TestScratchIsNeverALink(t *testing.T) {
	cfg, target := Config{Dir: t.TempDir(), Scratch: t.TempDir(), ID: "a"}, t.TempDir()
	must(t, errors.Join(os.WriteFile(target+"/kept", nil, 0o644), os.Symlink(target, cfg.Scratch+"/fallow-a")))
	if _, err := makeFolders(cfg, false); !errors.Is(err, fs.ErrExist) || !exists(target+"/kept") {
		t.Errorf("got %v; the link's target was kept: %v", err, exists(target+"/kept"))
	}
}
