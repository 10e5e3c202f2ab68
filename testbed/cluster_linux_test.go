package testbed

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/cli"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// asFallow makes the test binary be the fallow command, with the race detector
// if the tests have it.
const asFallow = "TESTBED_AS_FALLOW"

func TestMain(m *testing.M) {
	if os.Getenv(asFallow) != "" {
		os.Exit(cli.Main(os.Args[1:]))
	}
	os.Exit(m.Run())
}

// A cluster is a server and agents n1, n2 and so on, each a process.
type cluster struct {
	testing.TB
	dir     string
	config  string // the credential that commands use
	subnet  string // its own part of 127.0.0.0/8
	args    map[string][]string
	running map[string]*exec.Cmd
}

func newCluster(t testing.TB, agents int, serverFlags ...string) *cluster {
	c := emptyCluster(t)
	c.launch(agents, serverFlags...)
	return c
}

// emptyCluster has a folder and addresses, but no daemon yet.
func emptyCluster(t testing.TB) *cluster {
	c := &cluster{
		TB: t, dir: t.TempDir(), subnet: fmt.Sprintf("127.%d.%d.", 1+rand.N(254), rand.N(255)),
		args: map[string][]string{}, running: map[string]*exec.Cmd{},
	}
	c.config = c.path("server/admin.conf")
	t.Cleanup(c.close)
	// Under its own name the test would pass for Fallow, and could not play the tenant.
	self, err := os.Executable()
	if c.must(err); os.Link(self, c.path("fallow")) != nil {
		c.must(exec.Command("cp", self, c.path("fallow")).Run())
	}
	return c
}

func (c *cluster) launch(agents int, serverFlags ...string) {
	c.args["server"] = append([]string{"server", "--data", c.path("server"), "--listen", c.subnet + "1"}, serverFlags...)
	c.start("server")
	c.awaitNodes(0)
	for i := 1; i <= agents; i++ {
		c.addAgent(i)
	}
	c.awaitNodes(agents)
}

func (c *cluster) agentArgs(i int) []string {
	name := fmt.Sprint("n", i)
	c.write(name+".usage", "0.05")
	return []string{
		"agent", "--data", c.path(name), "--join", c.path("server/agent.join"), "--listen", fmt.Sprint(c.subnet, 1+i),
		"--name", name, "--tenant", fmt.Sprint("t", i), "--env", fmt.Sprint("e", (i+1)/2), "--rack", fmt.Sprint("r", i%3),
		"--cores", "2", "--memory", "4GiB", "--usage-from", c.path(name + ".usage"),
	}
}

func (c *cluster) addAgent(i int) {
	name := fmt.Sprint("n", i)
	c.args[name] = c.agentArgs(i)
	c.start(name)
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }

func (c *cluster) write(name, text string) string {
	c.must(os.WriteFile(c.path(name), []byte(text), 0o644))
	return c.path(name)
}

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) command(args ...string) *exec.Cmd {
	cmd := exec.Command(c.path("fallow"), args...)
	cmd.Env = append(os.Environ(), asFallow+"=1", "FALLOW_CONFIG="+c.config, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (c *cluster) start(name string) {
	log, err := os.OpenFile(c.path(name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	c.must(err)
	cmd := c.command(c.args[name]...)
	cmd.Stdout, cmd.Stderr = log, log
	c.must(cmd.Start())
	c.must(log.Close())
	c.running[name] = cmd
}

// kill sends SIGKILL to all the named daemons at once.
func (c *cluster) kill(names ...string) {
	for _, name := range names {
		c.must(c.running[name].Process.Kill())
	}
	for _, name := range names {
		if err := c.running[name].Wait(); err == nil || err.Error() != "signal: killed" {
			c.Errorf("%s had already ended: %v", name, err)
		}
		delete(c.running, name)
	}
}

// close checks that every daemon stops cleanly on SIGTERM.
func (c *cluster) close() {
	for name, args := range c.args {
		// An agent clears up after its killed self.
		if c.running[name] == nil && args[0] == "agent" && !c.Failed() {
			c.start(name)
			c.awaitState(name, "live")
		}
	}
	for name, cmd := range c.running {
		if err := cmd.Process.Signal(syscall.SIGTERM); err != nil {
			c.Errorf("%s: %v", name, err)
		}
	}
	for name, cmd := range c.running {
		if err := cmd.Wait(); err != nil {
			c.Errorf("%s on SIGTERM: %v", name, err)
		}
	}
	for name := range c.args {
		if log, _ := os.ReadFile(c.path(name + ".log")); c.Failed() {
			c.Logf("%s's log:\n%s", name, log)
		}
	}
}

// try runs a command, and returns its output or an error with what it said.
func (c *cluster) try(args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := c.command(args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("fallow %s: %w: %s", strings.Join(args, " "), err, &stderr)
	}
	return stdout.String(), nil
}

func (c *cluster) fallow(args ...string) string {
	c.Helper()
	out, err := c.try(args...)
	c.must(err)
	return out
}

// refused checks that a command fails with status 1 and says why.
func (c *cluster) refused(why string, args ...string) {
	c.Helper()
	if _, err := c.try(args...); err == nil || !strings.Contains(err.Error(), "exit status 1") || !strings.Contains(err.Error(), why) {
		c.Errorf("got %v, want a failure that says %q", err, why)
	}
}

func listing[T any](c *cluster, args ...string) (v T) {
	c.Helper()
	c.must(json.Unmarshal([]byte(c.fallow(append(args, "--json")...)), &v))
	return v
}

func (c *cluster) client() *client.Client {
	cl, err := client.Dial(c.config)
	c.must(err)
	c.Cleanup(func() { c.must(cl.Close()) })
	return cl
}

func (c *cluster) credential(name string) *auth.Credential {
	cred, err := auth.Load(c.path(name))
	c.must(err)
	return cred
}

func (c *cluster) awaitNodes(n int) {
	c.Helper()
	c.fallow("status", "--wait", "2m", "--nodes", fmt.Sprint(n))
}

func (c *cluster) awaitState(node, state string) {
	c.Helper()
	c.eventually(func() error {
		for _, n := range listing[[]struct{ Name, State string }](c, "nodes", "ls") {
			if n.Name == node && n.State == state {
				return nil
			}
		}
		return fmt.Errorf("%s is not %s", node, state)
	})
}

func (c *cluster) awaitHealth() {
	c.Helper()
	c.eventually(func() error {
		_, err := c.try("fs", "check")
		return err
	})
}

// awaitAttempt returns the node of a running attempt of a job's.
func (c *cluster) awaitAttempt(id string) (node string) {
	c.Helper()
	c.eventually(func() error {
		for _, a := range listing[job](c, "job", "show", id).Attempts {
			if a.State == "running" {
				node = a.Node
				return nil
			}
		}
		return fmt.Errorf("%s has no running attempt", id)
	})
	return node
}

type job struct {
	State    string
	Attempts []struct {
		Stage, Node, State string
	}
}

func (c *cluster) submit(spec string) string {
	c.Helper()
	return strings.TrimSpace(c.fallow("job", "run", "--detach", c.write("job.yaml", spec)))
}

func (c *cluster) eventually(check func() error) {
	c.Helper()
	daemontest.Eventually(c, check)
}
