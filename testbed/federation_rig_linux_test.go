package testbed

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// A federation is the subclusters main, with the node n1, and east, with n2, behind the
// routers r1 and r2. Its commands go to main itself.
type federation struct {
	*ensemble
	servers int           // in each subcluster
	timeout time.Duration // the routers'
	valves  map[string]*valve
	pumps   *sync.WaitGroup
	mounts  wire.MountsClient // main's leader's
}

var nodeOf = map[string]string{"main": "n1", "east": "n2"}

// newFederation starts one in which /east is mounted from east.
func newFederation(t testing.TB, servers int, timeout time.Duration) *federation {
	f := &federation{servers: servers, timeout: timeout, valves: map[string]*valve{}, pumps: new(sync.WaitGroup)}
	t.Cleanup(f.pumps.Wait)
	f.ensemble = newEnsemble(t, servers, 0)
	for i := 1; i <= servers; i++ {
		name, addr := fmt.Sprint("e", i), fmt.Sprint(f.subnet, 110+i, ":7700")
		f.names[addr] = name
		f.args[name] = []string{"server", "--data", f.path(name), "--listen", addr, "--join", f.keep("server.join"), "--subcluster", "east"}
		f.start(name)
		f.fallow("--config", f.path("e1/admin.conf"), "status", "--wait", "2m", "--servers", fmt.Sprint(i))
	}
	f.args["n1"] = append(f.agentArgs(1), "--subcluster", "main")
	f.args["n2"] = append(f.agentArgs(2), "--subcluster", "east", "--join", f.path("e1/agent.join"))
	f.start("n1")
	f.start("n2")
	f.start(f.addRouter(1))
	f.start(f.addRouter(2))

	conn, err := rpc.DialLeader(f.credential("admin.conf"), 2*time.Minute)
	f.must(err)
	t.Cleanup(func() { f.must(conn.Close()) })
	f.mounts = wire.NewMountsClient(conn)
	f.awaitWhole()
	f.hasten("n1")
	f.hasten("n2")
	_, err = f.mounts.Add(t.Context(), &wire.Mount{Path: "/east", Subclusters: []string{"east"}})
	f.must(err)
	return f
}

// hasten takes a node's tasks off idle priority, where there is a cgroup to do that with. Other
// tests may leave them no CPU at all, and a move cannot end without its jobs.
func (e *ensemble) hasten(node string) {
	id := sha256.Sum256([]byte(e.credential("admin.conf").Cluster() + e.path(node)))
	for _, hierarchy := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/cpu"} {
		if idle, err := os.OpenFile(fmt.Sprintf("%s/fallow-%x/cpu.idle", hierarchy, id[:8]), os.O_WRONLY, 0); err == nil {
			_, err = idle.WriteString("0")
			e.must(errors.Join(err, idle.Close()))
		}
	}
}

func (f *federation) addRouter(i int) (name string) {
	name, addr := fmt.Sprint("r", i), fmt.Sprint(f.subnet, 120+i, ":7700")
	f.names[addr], f.valves[name] = name, f.newValve(name)
	f.args[name] = []string{"router", "--data", f.path(name), "--listen", addr, "--join", f.keep("server.join"), "--timeout", f.timeout.String()}
	return name
}

func (f *federation) start(name string) {
	v := f.valves[name]
	if v == nil {
		f.ensemble.start(name)
		return
	}
	cmd := f.command(f.args[name]...)
	cmd.Stdout, cmd.Stderr = v.in, v.in
	f.must(cmd.Start())
	f.running[name] = cmd
}

// awaitWhole waits until every daemon is up, and is known to be.
func (f *federation) awaitWhole() {
	f.Helper()
	for _, first := range []string{"server", "e1"} {
		f.fallow("--config", f.path(first+"/admin.conf"), "status", "--wait", "2m", "--servers", fmt.Sprint(f.servers), "--nodes", "1")
	}
	f.eventually(func() error {
		list, up := f.members(), 0
		for _, r := range list.Routers {
			if _, err := os.Stat(f.path(f.names[r.Addr] + "/admin.conf")); r.Up && r.Version == list.Version && err == nil {
				up++
			}
		}
		if up < len(f.valves) || !list.Subclusters[1].Up {
			return fmt.Errorf("the federation is at %v", list)
		}
		return nil
	})
}

func (f *federation) members() *wire.SubclusterList {
	list, err := f.mounts.Subclusters(f.Context(), &wire.Empty{})
	f.must(err)
	return list
}

func (f *federation) leaderOf(subcluster string) (server string) {
	f.Helper()
	f.eventually(func() error {
		for _, s := range f.members().Subclusters {
			if server = f.names[s.Leader]; s.Name == subcluster && s.Up {
				return nil
			}
		}
		return fmt.Errorf("%s has no leader", subcluster)
	})
	return server
}

// dial returns a client that begins at one router, and stays there while that serves. It
// learns of the others at its first call.
func (f *federation) dial(router string, opts ...client.Option) *client.Client {
	cred, err := auth.Parse(f.credential(router + "/admin.conf").Marshal())
	f.must(errors.Join(err, cred.SetServers([]string{f.addrOf(router)})))
	cl, err := client.New(cred.Marshal(), opts...)
	f.must(err)
	f.Cleanup(func() { _ = cl.Close() }) // the test may have closed it
	return cl
}

// lastMove returns the latest move of a path, or nil.
func (f *federation) lastMove(path string) (move *wire.Migration) {
	list, err := f.mounts.Migrations(f.Context(), &wire.Empty{})
	f.must(err)
	for _, m := range list.Migrations {
		if m.Path == path {
			move = m
		}
	}
	return move
}

func (f *federation) awaitMove(path string, until func(*wire.Migration) bool) (m *wire.Migration) {
	f.Helper()
	f.soon(func() error {
		if m = f.lastMove(path); m == nil || !until(m) {
			return fmt.Errorf("the move of %s is at {%v}", path, m)
		}
		return nil
	})
	return m
}

func ended(m *wire.Migration) bool { return m.Finished != 0 }

// soon is eventually, but looks often however long it has waited.
func (f *federation) soon(check func() error) {
	f.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			f.Fatal(err)
		}
	}
}

// awaitEmpty waits until a subcluster stores no block.
func (f *federation) awaitEmpty(subcluster string) {
	f.Helper()
	f.soon(func() error {
		if left, _ := filepath.Glob(f.path(nodeOf[subcluster] + "/blocks/*/*_*")); len(left) > 0 {
			return fmt.Errorf("%s still stores %q", subcluster, left)
		}
		return nil
	})
}

// A valve holds a router just after it has taken an operation to its next step. The router
// logs that before it goes on, to a pipe that has room for one line. So while one such line is
// left there, it stops at the next. Its other work goes on, since that logs nothing.
type valve struct {
	in   *os.File
	gate atomic.Pointer[chan struct{}] // nil while it is open
}

func (f *federation) newValve(router string) *valve {
	var pipe, scratch [2]int
	f.must(errors.Join(unix.Pipe2(pipe[:], unix.O_DIRECT|unix.O_CLOEXEC), unix.Pipe2(scratch[:], unix.O_CLOEXEC)))
	_, err := unix.FcntlInt(uintptr(pipe[0]), unix.F_SETPIPE_SZ, os.Getpagesize())
	f.must(err)
	log, err := os.Create(f.path(router + ".log"))
	f.must(err)
	v := &valve{in: os.NewFile(uintptr(pipe[1]), "valve")}
	f.Cleanup(func() {
		v.open()
		f.must(v.in.Close())
	})
	f.pumps.Go(func() {
		defer func() { _, _, _, _ = log.Close(), unix.Close(pipe[0]), unix.Close(scratch[0]), unix.Close(scratch[1]) }()
		for buf := make([]byte, os.Getpagesize()); ; {
			n, err := unix.Tee(pipe[0], scratch[1], len(buf), 0) // which leaves the line where it is
			if errors.Is(err, unix.EINTR) {
				continue
			} else if n <= 0 {
				return
			}
			_, _ = unix.Read(scratch[0], buf)
			_, _ = log.Write(buf[:n])
			if gate := v.gate.Load(); gate != nil && announces(buf[:n]) {
				<-*gate
			}
			_, _ = unix.Read(pipe[0], buf)
		}
	})
	return v
}

func announces(line []byte) bool {
	return bytes.Contains(line, []byte("move is ")) || bytes.Contains(line, []byte("rename is "))
}

func (v *valve) shut() error {
	v.gate.Store(new(make(chan struct{}, 16)))
	_, err := v.in.WriteString("(the next move is held)\n")
	return err
}

// pass lets the router do the work of one step.
func (v *valve) pass() { *v.gate.Load() <- struct{}{} }

func (v *valve) open() {
	if gate := v.gate.Swap(nil); gate != nil {
		close(*gate)
	}
}

func (f *federation) shutValves() {
	for _, v := range f.valves {
		f.must(v.shut())
	}
}

func (f *federation) openValves() {
	for _, v := range f.valves {
		v.open()
	}
}

// stepOf tells the last freeze, in which what has changed is copied, from the others.
func stepOf(m *wire.Migration) string {
	if m.Step == "frozen" && m.Recopies == 3 {
		return "blocked"
	}
	return m.Step
}

// holdAt lets a move, begun with the valves shut, come to a step and no further. It returns
// one that has ended if a starved router has lost it on the way.
func (f *federation) holdAt(path, step string) *wire.Migration {
	f.Helper()
	var passed *wire.Migration
	return f.awaitMove(path, func(m *wire.Migration) bool {
		v := f.valves[f.names[m.Router]]
		if v != nil && stepOf(m) != step && (m.Step != passed.GetStep() || m.Router != passed.GetRouter()) {
			passed = m
			v.pass()
		}
		return ended(m) || v != nil && stepOf(m) == step
	})
}
