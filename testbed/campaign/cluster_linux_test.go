package campaign

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
)

const (
	serverCount = 3
	agentCount  = 8
	clientCount = 2
	envSize     = 2 // neighbouring agents share an environment

	// deadAfter is shorter than the longest faults, so that repair acts on those.
	deadAfter = 5 * time.Second
)

type cluster struct {
	*testing.T
	dir, logs                string
	network                  *network // nil outside a sandbox
	servers, agents, clients []*host
	operator                 *operator
	findings                 findings
	faults, work             tally
}

// newCluster starts the daemons from binary, and ends them with the test.
func newCluster(t *testing.T, binary string) *cluster {
	c := &cluster{T: t}
	var err error
	if inSandbox() {
		c.dir, err = furnishSandbox()
		c.must(err)
		c.network, err = newNetwork()
		c.must(err)
	} else {
		c.dir = t.TempDir()
	}
	c.logs = cmp.Or(*logsFlag, c.path("logs"))
	c.must(os.MkdirAll(c.logs, 0o755))
	c.addHosts()
	t.Cleanup(c.close)

	c.must(os.WriteFile(c.path("usage"), []byte("0.05"), 0o644))
	for _, s := range c.servers {
		s.args = []string{binary, "server", "--data", s.data(), "--listen", s.addr, "--dead-after", deadAfter.String()}
	}
	c.must(c.servers[0].start())
	c.copyCredentials(1)
	for _, s := range c.servers {
		if s.args = append(s.args, "--join", c.path("server.join")); !s.running() {
			c.must(s.start())
		}
	}
	c.copyCredentials(serverCount)
	for i, a := range c.agents {
		a.args = []string{
			binary, "agent", "--data", a.data(), "--listen", a.addr, "--join", c.path("agent.join"),
			"--name", a.name, "--tenant", fmt.Sprint("t", i+1), "--env", fmt.Sprint("e", i/envSize+1),
			"--cores", "2", "--memory", "4GiB", "--usage-from", c.path("usage"),
		}
		c.must(a.start())
	}
	c.operator, err = newOperator(c.path("admin.conf"))
	c.must(err)
	t.Cleanup(c.operator.close)
	c.must(c.await(c.operator.whole))
	return c
}

func (c *cluster) addHosts() {
	subnet, n := fmt.Sprintf("127.%d.%d.", 1+rand.N(254), rand.N(255)), 0
	add := func(prefix string, count int, disk bool) (hosts []*host) {
		for i := 1; i <= count; i++ {
			n++
			name := fmt.Sprint(prefix, i)
			log, err := os.Create(filepath.Join(c.logs, name+".log"))
			c.must(err)
			c.Cleanup(func() { c.must(log.Close()) })
			h := &host{name: name, addr: fmt.Sprint(subnet, n), volume: volume(c.path(name)), log: log, findings: &c.findings}
			if c.network != nil {
				c.must(c.network.attach(h, n))
			}
			if c.network != nil && disk {
				c.must(h.volume.format())
			}
			hosts = append(hosts, h)
		}
		return hosts
	}
	c.servers, c.agents, c.clients = add("s", serverCount, true), add("n", agentCount, true), add("c", clientCount, false)
}

// copyCredentials takes the first server's files once they name so many servers.
func (c *cluster) copyCredentials(servers int) {
	for _, name := range []string{"admin.conf", "agent.join", "server.join"} {
		c.must(c.await(func() error {
			cred, err := auth.Load(filepath.Join(c.servers[0].data(), name))
			if err != nil {
				return err
			} else if len(cred.Servers()) < servers {
				return fmt.Errorf("%s names only %v", name, cred.Servers())
			}
			return os.WriteFile(c.path(name), cred.Marshal(), 0o600)
		}))
	}
}

// await is eventually, but does not wait for a cluster that has lost a daemon.
func (c *cluster) await(check func() error) error {
	return eventually(func() error {
		err := check()
		if err != nil && slices.ContainsFunc(c.findings.all(), func(f finding) bool { return f.Breach == died }) {
			return errors.Join(err, errHopeless)
		}
		return err
	})
}

func (c *cluster) daemons() []*host { return slices.Concat(c.servers, c.agents) }

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err, c.findings.all())
	}
}

func (c *cluster) close() {
	end(syscall.SIGTERM, c.agents...) // so that they remove their cgroups
	end(syscall.SIGKILL, c.servers...)
	if c.Failed() && *logsFlag == "" {
		for _, h := range slices.Concat(c.daemons(), c.clients) {
			c.Logf("the end of %s's log; -logs keeps all of it:\n%s", h.name, tail(h.log.Name(), 20))
		}
	}
}
