package campaign

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const sandboxVar = "CAMPAIGN_SANDBOX"

// A sandbox is a set of mount, network and process namespaces for one test. However
// that ends, the kernel takes away all that it has made or started.
func inSandbox() bool { return os.Getenv(sandboxVar) != "" }

// unshare runs a command below a shell, which as process 1 reaps orphans.
func unshare(args ...string) *exec.Cmd {
	cmd := exec.Command("unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-c", `"$@"; exit $?`, "sh")
	cmd.Args = append(cmd.Args, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// trySandbox says why a campaign cannot have volumes and a network here, if so.
func trySandbox() error {
	const probe = `mount -t tmpfs tmpfs /run && mkdir /run/v && mkfs.ext4 -q /run/image 8M && mount -o loop /run/image /run/v &&
		ip netns add n1 && ip link add n1 type veth peer name eth0 netns n1 && nsenter --net=/run/netns/n1 nft add table ip cut`
	if out, err := unshare("sh", "-c", probe).CombinedOutput(); err != nil {
		return fmt.Errorf("it takes root, loop devices, util-linux, e2fsprogs, iproute2 and nftables (%w: %s)", err, strings.TrimSpace(string(out)))
	}
	return nil
}

// rerunInSandbox runs t once more, in a sandbox, and fails if it fails there.
func rerunInSandbox(t *testing.T, env ...string) {
	cmd := unshare(executable(t), "-test.v", "-test.run=^"+t.Name()+"$")
	for _, name := range []string{"seed", "faults", "logs", "test.short", "test.timeout"} {
		cmd.Args = append(cmd.Args, fmt.Sprintf("-%s=%s", name, flag.Lookup(name).Value))
	}
	cmd.Env = append(append(os.Environ(), sandboxVar+"=1"), env...)
	cmd.Stdout = t.Output()
	cmd.Stderr = cmd.Stdout
	if err := cmd.Run(); err != nil {
		t.Fatalf("in its sandbox: %v", err)
	}
}

// furnishSandbox returns a folder in memory. It also hides the machine's cgroups,
// since those that an agent makes would outlast the sandbox.
func furnishSandbox() (dir string, err error) {
	dir = "/run/campaign"
	if err := unix.Unmount("/sys/fs/cgroup", unix.MNT_DETACH); err != nil && !errors.Is(err, unix.EINVAL) {
		return "", err
	}
	if err := unix.Mount("tmpfs", filepath.Dir(dir), "tmpfs", 0, "mode=755"); err != nil {
		return "", err
	}
	return dir, os.Mkdir(dir, 0o755)
}

func executable(t *testing.T) string {
	path, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// tool runs a system command, and returns its output or an error with that.
func tool(input, name string, args ...string) (string, error) {
	cmd := exec.Command(name, args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", cmd, err, out)
	}
	return string(out), nil
}
