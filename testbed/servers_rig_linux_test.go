package testbed

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// An ensemble is a cluster with standbys s2, s3 and so on. Its commands use a copy
// of admin.conf from before they joined.
type ensemble struct {
	*cluster
	names map[string]string // of the servers, by address
}

func newEnsemble(t testing.TB, servers, agents int, firstFlags ...string) *ensemble {
	e := ensembleOf(newCluster(t, agents, firstFlags...))
	for i := 2; i <= servers; i++ {
		e.addServer(i)
	}
	e.awaitServers(servers)
	return e
}

func ensembleOf(c *cluster) *ensemble {
	e := &ensemble{cluster: c, names: map[string]string{c.subnet + "1:7700": "server"}}
	e.config = e.keep("admin.conf")
	return e
}

// keep copies one of the first server's files out of its folder.
func (e *ensemble) keep(name string) string {
	text, err := os.ReadFile(e.path("server/" + name))
	e.must(err)
	return e.write(name, string(text))
}

func (e *ensemble) addServer(i int, flags ...string) {
	name, addr := fmt.Sprint("s", i), fmt.Sprint(e.subnet, 100+i, ":7700")
	e.names[addr] = name
	e.args[name] = append([]string{"server", "--data", e.path(name), "--listen", addr, "--join", e.keep("server.join")}, flags...)
	e.start(name)
}

func (e *ensemble) addrOf(server string) string {
	for addr, name := range e.names {
		if name == server {
			return addr
		}
	}
	panic(server)
}

func (e *ensemble) awaitServers(n int) {
	e.Helper()
	e.fallow("status", "--wait", "2m", "--servers", fmt.Sprint(n))
}

func (e *ensemble) leader() string {
	e.Helper()
	return e.names[listing[struct{ Leader string }](e.cluster, "status").Leader]
}

func (e *ensemble) signal(name string, sig syscall.Signal) {
	e.must(e.running[name].Process.Signal(sig))
}

// stop ends a daemon as an operator would.
func (e *ensemble) stop(name string) {
	e.Helper()
	e.signal(name, syscall.SIGTERM)
	e.must(e.running[name].Wait())
	delete(e.running, name)
}

// freeze stops a daemon in its tracks until thaw, or the end of the test.
func (e *ensemble) freeze(name string) (thaw func()) {
	e.signal(name, syscall.SIGSTOP)
	thaw = sync.OnceFunc(func() { e.signal(name, syscall.SIGCONT) })
	e.Cleanup(thaw)
	return thaw
}

// crown restarts leaders until the given server is one.
func (e *ensemble) crown(server string) {
	e.Helper()
	up := listing[struct {
		Up int `json:"servers_up"`
	}](e.cluster, "status").Up
	e.eventually(func() error {
		leader := e.leader()
		if leader == server {
			return nil
		}
		e.stop(leader)
		e.start(leader)
		e.awaitServers(up)
		return fmt.Errorf("%s led", leader)
	})
}

// awaitStored waits until every server's own state has all of the journal.
func (e *ensemble) awaitStored() {
	e.Helper()
	e.eventually(func() error {
		servers := listing[[]struct{ Behind int }](e.cluster, "servers", "ls")
		if slices.ContainsFunc(servers, func(s struct{ Behind int }) bool { return s.Behind > 0 }) {
			return fmt.Errorf("the servers are at %+v", servers)
		}
		return nil
	})
}

func (e *ensemble) awaitLog(name, text string) {
	e.Helper()
	e.eventually(func() error {
		if log, _ := os.ReadFile(e.path(name + ".log")); !strings.Contains(string(log), text) {
			return fmt.Errorf("%s has not logged %q", name, text)
		}
		return nil
	})
}

func (e *ensemble) expectFile(path, want string) {
	e.Helper()
	if got := e.fallow("fs", "cat", path); got != want {
		e.Errorf("%s holds %.100q, want %.100q", path, got, want)
	}
}

// outsideEtcd starts the machine's etcd, and returns its URL.
func outsideEtcd(t testing.TB) string {
	if _, err := exec.LookPath("etcd"); err != nil {
		t.Skip("there is no etcd here; Debian has it in etcd-server")
	}
	host := fmt.Sprintf("127.%d.%d.200", 1+rand.N(254), rand.N(255))
	url, peer := "http://"+host+":2379", "http://"+host+":2380"
	cmd := exec.Command("etcd", "--data-dir", t.TempDir(), "--listen-client-urls", url, "--advertise-client-urls", url,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return url
}

func skipUnlessLong(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("set FALLOW_LONG_TESTS to run this")
	}
	t.Parallel()
}
