package testbed

import (
	"errors"
	"io"
	"net"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// An island is a network namespace that nothing enters or leaves but by its bridges.
type island struct {
	testing.TB
	work    chan func()
	bridges sync.WaitGroup
}

func newIsland(t testing.TB) *island {
	i := &island{TB: t, work: make(chan func())}
	go func() {
		runtime.LockOSThread() // so the thread ends with the goroutine
		for fn := range i.work {
			fn()
		}
	}()
	t.Cleanup(func() {
		i.bridges.Wait()
		close(i.work)
	})
	var err error
	if i.inside(func() { err = unix.Unshare(unix.CLONE_NEWNET) }); err == nil {
		i.inside(func() { err = exec.Command("ip", "link", "set", "lo", "up").Run() })
	}
	if err != nil {
		t.Skipf("a network namespace takes root and iproute2: %v", err)
	}
	return i
}

func (i *island) inside(fn func()) {
	done := make(chan struct{})
	i.work <- func() {
		defer close(done)
		fn()
	}
	<-done
}

func outside(fn func()) { fn() }

// bridge lets those on one side reach an address on the other. Nothing crosses while the
// lock that it returns is held, and nothing is refused either.
func (i *island) bridge(addr string, from, to func(func())) *sync.RWMutex {
	var l net.Listener
	var err error
	if from(func() { l, err = net.Listen("tcp", addr) }); err != nil {
		i.Fatal(err)
	}
	i.Cleanup(func() { _ = l.Close() })
	cut := new(sync.RWMutex)
	carry := func(a, b net.Conn) {
		_, _ = io.Copy(halting{a, cut}, b)
		_, _ = a.Close(), b.Close()
	}
	i.bridges.Go(func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			var far net.Conn
			if to(func() { far, _ = net.Dial("tcp", addr) }); far == nil {
				_ = near.Close()
				continue
			}
			i.bridges.Go(func() { carry(near, far) })
			i.bridges.Go(func() { carry(far, near) })
		}
	})
	return cut
}

type halting struct {
	io.Writer
	cut *sync.RWMutex
}

func (h halting) Write(p []byte) (int, error) {
	h.cut.RLock()
	defer h.cut.RUnlock()
	return h.Writer.Write(p)
}

func TestARouterThatIsCutOffFromEtcd(t *testing.T) {
	skipUnlessLong(t)
	island := newIsland(t)
	f := newFederation(t, 1, shortTimeout)
	f.stop("r1")
	toMain := island.bridge(f.addrOf("server"), island.inside, outside)
	island.bridge(f.addrOf("e1"), island.inside, outside)
	island.bridge(f.addrOf("r1"), outside, island.inside)
	island.inside(func() { f.start("r1") })
	f.stop("r2") // so that r1 takes the move
	f.soon(func() error {
		if routers := f.members().Routers; len(routers) != 1 || routers[0].Addr != f.addrOf("r1") {
			return errors.New("r1 is not the only router")
		}
		return nil
	})
	cl := f.dial("r1")
	f.must(errors.Join(cl.Mkdir(t.Context(), "/east/held", 0o755), cl.Mkdir(t.Context(), "/east/free", 0o755)))
	f.must(f.valves["r1"].shut())
	f.beginMove("/east/held", "main")
	f.holdAt("/east/held", "frozen")
	f.start("r2")
	f.soon(func() error {
		if known := f.credential("r1/admin.conf").Servers(); len(known) < 2 {
			return errors.New("r1 has yet to hear of r2, and to tell its clients")
		}
		return nil
	})

	// This connection follows no signpost. Its call needs only east, which stays within reach.
	conn, err := rpc.Dial(f.credential("r1/admin.conf"), f.addrOf("r1"), auth.Server, "")
	f.must(err)
	defer func() { _ = conn.Close() }()
	stat := func() error {
		_, err := wire.NewFilesClient(conn).Stat(t.Context(), &wire.PathRequest{Path: "/east/free"})
		return err
	}
	f.eventually(stat)

	toMain.Lock()
	mend, cutAt := sync.OnceFunc(toMain.Unlock), time.Now()
	defer mend()
	f.openValves()
	time.Sleep(f.timeout)
	if err := stat(); err == nil || !strings.Contains(err.Error(), "has not reached the mount table") {
		t.Errorf("after its timeout the router answers %v", err)
	}
	f.must(cl.Mkdir(t.Context(), "/east/free/by-r2", 0o755))
	f.awaitMove("/east/held", func(m *wire.Migration) bool { return m.Router != f.addrOf("r1") })
	t.Logf("its move was taken after %.1fs", time.Since(cutAt).Seconds())
	f.must(cl.Mkdir(t.Context(), "/east/held/by-r2", 0o755))
	f.awaitDone("/east/held")

	mend()
	f.eventually(stat)
	_, err = wire.NewFilesClient(conn).Stat(t.Context(), &wire.PathRequest{Path: "/east/held/by-r2"})
	f.must(err)
}
