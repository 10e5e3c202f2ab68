package testbed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// tryPaths prints those of the paths on its input that it can open.
const tryPaths = `while read -r path; do { true <"$path"; } 2>/dev/null && echo "$path"; done; true`

// A household is a server and two agents that run as one user, in a folder that all may enter.
type household struct {
	*cluster
	user *syscall.Credential // nil for the test's own
}

func newHousehold(t *testing.T, user *syscall.Credential) household {
	h := household{newCluster(t, 0), user}
	h.must(errors.Join(h.running["server"].Process.Signal(syscall.SIGTERM), h.running["server"].Wait()))
	h.must(errors.Join(os.Chmod(filepath.Dir(h.dir), 0o755), os.Chmod(h.dir, 0o755), os.Mkdir(h.path("disk"), 0o755)))
	join, err := os.ReadFile(h.path("server/agent.join"))
	h.must(err)
	h.args["n1"] = append(h.agentArgs(1), "--disk", h.path("disk"), "--join", h.write("careless.join", string(join)))
	h.args["n2"] = append(h.agentArgs(2), "--join", h.path("careless.join"))
	for _, path := range h.under(".") {
		if user != nil && path != h.path("fallow") {
			h.must(os.Lchown(path, int(user.Uid), int(user.Gid)))
		}
	}
	for name, args := range h.args {
		cmd := h.command(args...)
		cmd.Dir, cmd.Stderr, cmd.SysProcAttr.Credential = "/", t.Output(), user
		cmd.Env = append(cmd.Env, "TMPDIR=/tmp")
		h.must(cmd.Start())
		h.running[name] = cmd
	}
	h.awaitNodes(2)
	return h
}

func (h household) under(names ...string) (paths []string) {
	for _, name := range names {
		_ = filepath.WalkDir(h.path(name), func(path string, _ fs.DirEntry, _ error) error { // which never fails
			paths = append(paths, path)
			return nil
		})
	}
	return paths
}

// opened returns the paths that a script, started by cmd, has printed.
func (h household) opened(cmd *exec.Cmd, paths []string) []string {
	cmd.Stdin, cmd.Stderr = strings.NewReader(strings.Join(paths, "\n")+"\n"), h.Output()
	out, err := cmd.Output()
	h.must(err)
	return strings.Fields(string(out))
}

func TestTaskReachesNoSecret(t *testing.T) {
	t.Run("root", func(t *testing.T) {
		if os.Geteuid() != 0 {
			t.Skip("needs root")
		}
		t.Parallel()
		testTaskReachesNoSecret(t, newHousehold(t, nil))
	})
	t.Run("ordinary", func(t *testing.T) {
		t.Parallel()
		var user *syscall.Credential
		if os.Geteuid() == 0 {
			user = &syscall.Credential{Uid: 64124, Gid: 64124}
		}
		h := newHousehold(t, user)
		if on := listing[[]struct{ Protections []string }](h.cluster, "nodes", "ls")[0].Protections; slices.Contains(on, "SECRETS-EXPOSED") && !hasLandlock() {
			t.Skip("the kernel has no Landlock, and the agent says so")
		}
		testTaskReachesNoSecret(t, h)
	})
}

func hasLandlock() bool {
	_, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, 0, 0, unix.LANDLOCK_CREATE_RULESET_VERSION)
	return errno == 0
}

func testTaskReachesNoSecret(t *testing.T, h household) {
	h.fallow("fs", "put", "--replicas", "2", h.write("rows.csv", "n\n1\n2\n"), "/rows.csv")
	if got := h.fallow("sql", "--format", "csv", "SELECT sum(n) AS n FROM '/rows.csv'"); got != "n\n3\n" {
		t.Errorf("a query gave %q", got)
	}
	// Another job is at work, and has left a file where it can.
	left := fmt.Sprintf("/dev/shm/fallow-left-%d-%s", os.Getpid(), filepath.Base(t.Name()))
	t.Cleanup(func() { _ = os.Remove(left) }) // the job may have failed
	_, other := h.hangingTask(0.1, "echo >"+left+"; echo >draft; sleep 600")
	h.eventually(func() error { _, err := os.Stat(fmt.Sprintf("/proc/%d/cwd/draft", other.PID)); return err })

	secrets := append(h.under("server", "n1", "n2", "disk/fallow-blocks"), h.path("careless.join"), "/dev/shm")
	if h.user == nil && os.Geteuid() == 0 {
		secrets[len(secrets)-1] = left // they can list it, and not read it
	}
	pids := []int{other.PID}
	for name, cmd := range h.running {
		pids = append(pids, cmd.Process.Pid)
		for _, child := range h.children(name) {
			pids = append(pids, child.PID)
			if args, _ := child.CmdLine(); slices.Contains(args, "fallow-sql-planner") {
				secrets = append(secrets, args[len(args)-1])
			}
		}
	}
	for _, pid := range pids {
		secrets = append(secrets, fmt.Sprintf("/proc/%d/environ", pid), fmt.Sprintf("/proc/%d/mem", pid), fmt.Sprintf("/proc/%d/root%s", pid, h.path("n1/node.conf")))
	}
	secrets = append(secrets, fmt.Sprintf("/proc/%d/fd/0", other.PID), fmt.Sprintf("/proc/%d/fd/1", other.PID), fmt.Sprintf("/proc/%d/cwd/.fallow-config", other.PID))

	// Without a task's confinement, the daemons' user opens them.
	control := exec.Command("/bin/sh", "-c", tryPaths)
	control.SysProcAttr = &syscall.SysProcAttr{Credential: h.user}
	open := strings.Join(h.opened(control, secrets), "\n") + "\n"
	for _, kind := range []string{"/server/admin.conf\n", "/n1/node.conf\n", "/n2/blocks/", "/fallow-blocks/", "/careless.join\n", "/draft\n", "/.fallow-config\n", "/fallow-planner-", "/environ\n"} {
		if !strings.Contains(open, kind) {
			t.Errorf("even the daemons' user opens no %q", kind)
		}
	}

	h.fallow("fs", "put", h.write("paths", strings.Join(append(secrets, "/etc/passwd", ".fallow-config"), "\n")+"\n"), "/paths")
	h.fallow("job", "run", h.write("spy.yaml", fmt.Sprintf("stages: [{name: spy, cores: 0.1, input: /paths, output: /opened, run: %q}]", tryPaths)))
	if got := h.fallow("fs", "cat", "/opened/*"); got != "/etc/passwd\n.fallow-config\n" {
		t.Errorf("of %d paths, a task has opened:\n%s", len(secrets), got)
	}

	// A task may still run this program, with its own credential.
	h.fallow("job", "run", h.write("own.yaml", fmt.Sprintf("env: {%s: '1'}\nstages: [{name: own, cores: 0.1, memory: 1GiB, output: /own, run: '%s fs cat /rows.csv'}]", asFallow, h.path("fallow"))))
	if got := h.fallow("fs", "cat", "/own/*"); got != "n\n1\n2\n" {
		t.Errorf("with its own credential a task has read %q", got)
	}
}
