package container

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// unprivileged reports whether the test should go on. For root it does not: it has been
// run again as an ordinary user.
func unprivileged(t *testing.T) bool {
	if !canFence() {
		t.Skip("the kernel has no Landlock")
	} else if os.Geteuid() != 0 {
		return true
	}
	cmd := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$", "-test.timeout=2m", "-test.v")
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + standardPath}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 64123, Gid: 64123}}
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Fatalf("as an ordinary user: %v\n%s", err, out)
	}
	return false
}

// plant makes files under dir, each with its name for its text.
func plant(t *testing.T, dir string, modes map[string]os.FileMode) {
	for name, mode := range modes {
		path := filepath.Join(dir, name)
		must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(name+"\n"), mode), os.Chmod(path, mode)))
	}
}

func TestFenceKeepsSecretsFromTheAgentsOwnUser(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	dir := t.TempDir()
	plant(t, dir, map[string]os.FileMode{
		"shared/data/key": 0o644, "shared/join": 0o644, "shared/stranger": 0o600, "shared/model": 0o644,
		"env/bin/tool": 0o700, "env/bin/token": 0o600, "env/lib/module": 0o644, "env/notes": 0o644, "letter": 0o644,
	})
	must(t, os.Symlink("join", dir+"/shared/link"))
	t.Setenv("PATH", standardPath+":"+dir+"/env/bin")
	const (
		script  = `cd "$DIR"; cat shared/data/key shared/join shared/link shared/stranger shared/model env/bin/token env/bin/tool env/lib/* env/notes letter "$OTHER/mine" 2>/dev/null; :`
		allowed = "shared/model env/bin/tool env/lib/module"
		all     = "shared/data/key shared/join shared/join shared/stranger shared/model env/bin/token env/bin/tool env/lib/module env/notes letter other"
	)
	for noFence, want := range map[bool]string{false: allowed, true: all} {
		cfg := testConfig(t)
		cfg.Dir, cfg.Secrets, cfg.Shared, cfg.noFence = dir+"/shared/data", []string{dir + "/shared/join"}, []string{dir + "/shared"}, noFence
		r := newRuntime(t, cfg)
		other := create(t, r, Spec{Job: 1, Files: map[string][]byte{"mine": []byte("other")}})
		got := shellOutput(t, create(t, r, Spec{Job: 2}), script, "DIR="+dir, "OTHER="+other.Dir())
		if got := strings.Join(strings.Fields(got), " "); got != want {
			t.Errorf("with noFence %t a task reads %s; want %s", noFence, got, want)
		}
		on := r.Protections()
		if slices.Contains(on, "landlock") == noFence || slices.Contains(on, "SECRETS-EXPOSED") != noFence || slices.Contains(r.Exposed(), cfg.Secrets[0]) != noFence {
			t.Errorf("with noFence %t the protections are %v, and %v are exposed", noFence, on, r.Exposed())
		}
		must(t, r.Close())
	}
}

func TestOrdinaryCommandsWorkInsideTheFence(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	cfg := testConfig(t)
	cfg.Shared = []string{t.TempDir()}
	got := shellOutput(t, create(t, newRuntime(t, cfg), Spec{}), `set -e
mkdir a b; printf '2\n1\n' >a/f; mv a/f b; ln -s b/f link; mkfifo pipe
sort link >pipe & cat pipe; wait
cp /bin/sh ./own; ./own -c 'echo 3' >/dev/stdout 2>/dev/null
head -c 4 /dev/urandom >"$(mktemp)"; cat /etc/passwd /proc/self/status >/dev/null
echo 4 >"/dev/shm/fallow-$$"; cat "/dev/shm/fallow-$$"; rm "/dev/shm/fallow-$$"
echo 5 >"$SHARED/f"; cat "$SHARED/f"
sleep 60 & kill $!`, "SHARED="+cfg.Shared[0])
	if got != "1\n2\n3\n4\n5\n" {
		t.Errorf("got %q", got)
	}
}

func TestProcessApartHasOnlyItsFolder(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	dir := t.TempDir()
	plant(t, dir, map[string]os.FileMode{"server/key": 0o600, "own/sample": 0o600})
	var out strings.Builder
	cmd := exec.Command(shell, "-c", `cat server/key own/sample; rm -r server own`)
	cmd.Dir, cmd.Stdout = dir, &out
	must(t, StartApart(cmd, dir+"/own"))
	if err := cmd.Wait(); err == nil || out.String() != "own/sample\n" || !exists(dir+"/server/key") || exists(dir+"/own") {
		t.Errorf("it has read %q and ended with %v; the key is there: %t", &out, err, exists(dir+"/server/key"))
	}
}

// No thread of the agent may share a task's fence, not even the one that has started it.
func TestTaskCannotLookIntoTheAgent(t *testing.T) {
	if !unprivileged(t) {
		return
	}
	c := newContainer(t)
	for range 20 {
		if got := shellOutput(t, c, `for f in /proc/$PPID/task/*/mem; do true <$f && echo $f; done; :`); got != "" {
			t.Fatalf("a task has opened %s", got)
		}
	}
}

func TestRootClosesOrHidesSecretsThatAreOpenToAll(t *testing.T) {
	if os.Geteuid() != 0 || !canFence() {
		t.Skip("needs root and Landlock")
	}
	dir, err := os.MkdirTemp("/tmp", "fallow-test")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, errors.Join(os.Chmod(dir, 0o755), os.Mkdir(dir+"/mount", 0o755)))
	if err := syscall.Mount("tmpfs", dir+"/mount", "tmpfs", 0, "size=1m,mode=755"); err != nil {
		t.Skip("cannot mount: ", err)
	}
	t.Cleanup(func() { must(t, syscall.Unmount(dir+"/mount", syscall.MNT_DETACH)) })
	plant(t, dir, map[string]os.FileMode{"join": 0o644, "mount/join": 0o644, "mount/public": 0o644})
	must(t, syscall.Mount("", dir+"/mount", "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))

	for noFence, want := range map[bool]string{false: "mount/public\n", true: "mount/join\nmount/public\n"} {
		cfg := testConfig(t)
		cfg.Secrets, cfg.noFence = []string{dir + "/join", dir + "/mount/join"}, noFence
		r := newRuntime(t, cfg)
		got := shellOutput(t, create(t, r, Spec{}), `cd "$DIR"; cat join mount/join mount/public; :`, "DIR="+dir)
		if got != want || slices.Equal(r.Exposed(), cfg.Secrets[1:]) != noFence {
			t.Errorf("with noFence %t a task reads %q, and %v are exposed", noFence, got, r.Exposed())
		}
		must(t, r.Close())
	}
}

func TestJobsOfTwoClustersHaveOtherUsers(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	var users []string
	for i, cluster := range []string{"one", "one", "another"} {
		cfg := testConfig(t)
		cfg.ID, cfg.Cluster = fmt.Sprint(cfg.ID, i), cluster
		users = append(users, shellOutput(t, create(t, newRuntime(t, cfg), Spec{Job: 1}), "id -u"))
	}
	if users[0] != users[1] || users[0] == users[2] {
		t.Errorf("job 1 runs as %q", users)
	}
}

func TestScratchIsMeasuredBeyondTheLongestPath(t *testing.T) {
	cfg := testConfig(t)
	cfg.MaxScratch = 2 << 20
	const script = `n=$(printf %0200d 0); for i in $(seq 30); do mkdir $n; cd -P $n || exit; done
for f in a b c; do head -c 1048576 /dev/zero >$f; done`
	err := create(t, newRuntime(t, cfg), Spec{}).runWith(t.Context(), script, nil, nil, nil, nil)
	if limit, ok := errors.AsType[*LimitError](err); !ok || limit.Limit != Scratch {
		t.Errorf("got %v", err)
	}
}
