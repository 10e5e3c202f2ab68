package testbed

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// beforePings is less than it takes gRPC to give up on a peer that hangs. What is done within
// it has not waited for that.
const beforePings = 15 * time.Second

func (f *federation) beginMove(path, subcluster string) {
	f.Helper()
	_, err := f.mounts.Move(f.Context(), &wire.MoveRequest{Path: path, Subcluster: subcluster})
	f.must(err)
}

func (f *federation) awaitDone(path string) *wire.Migration {
	f.Helper()
	m := f.awaitMove(path, ended)
	if m.Step != "done" {
		f.Fatalf("the move has ended as {%v}", m)
	}
	return m
}

func TestAFederationUnderStrain(t *testing.T) {
	skipUnlessLong(t)
	f := newFederation(t, 1, 6*time.Second)
	for _, scene := range []func(){f.outlastPatience, f.neverStopWriting, f.passNoData, f.leaveAStoppedRouter, f.doWithoutEast} {
		scene()
		f.awaitWhole()
	}
}

func (f *federation) outlastPatience() {
	const patience = time.Second
	cl := f.dial("r1", client.WithPatience(patience))
	f.must(cl.Mkdir(f.Context(), "/paused", 0o755))
	f.shutValves()
	f.beginMove("/paused", "east")
	f.holdAt("/paused", "frozen") // as main tells, which has therefore applied it
	made := make(chan error, 1)
	go func() { made <- cl.Mkdir(f.Context(), "/paused/late", 0o755) }()
	_, err := cl.ReadDir(f.Context(), "/paused") // reads go on
	f.must(err)
	select {
	case err := <-made:
		f.Fatalf("a write to a frozen folder has returned %v", err)
	case <-time.After(3 * patience):
	}
	f.openValves()
	f.must(<-made)
	f.awaitDone("/paused")
}

// neverStopWriting moves a file to and fro until its writer has got in before each comparison.
func (f *federation) neverStopWriting() {
	cl := f.dial("r1")
	file, err := cl.Create(f.Context(), "/busy/log", nil)
	f.must(errors.Join(err, file.Sync()))
	ctx, halt := context.WithCancel(f.Context())
	var writing sync.WaitGroup
	var want strings.Builder
	defer writing.Wait()
	defer halt()
	writing.Go(func() {
		for n := 0; ctx.Err() == nil && err == nil; n++ {
			fmt.Fprintln(&want, n)
			err = synced(file, fmt.Sprintln(n))
		}
	})
	to := "main"
	f.eventually(func() error {
		to = opposite[to]
		f.beginMove("/busy", to)
		m := f.awaitDone("/busy")
		if m.Recopies != 3 {
			return fmt.Errorf("the last move has had %d re-copies", m.Recopies)
		}
		// The writer has not waited for a fifth to get a container.
		log, err := os.ReadFile(f.path(f.leaderOf(to) + ".log"))
		f.must(err)
		if jobs := strings.Count(string(log), fmt.Sprintf(" name=move-%d ", m.Id)); jobs < 3 || jobs > 4 {
			f.Errorf("the move has run %d jobs, want one for each re-copy and at most one before", jobs)
		}
		return nil
	})
	halt()
	writing.Wait()
	f.must(errors.Join(err, file.Close()))
	if got := f.fallow("--config", f.path("r2/admin.conf"), "fs", "cat", "/busy/log"); got != want.String() {
		f.Errorf("the file has %d bytes, or others than the %d written", len(got), want.Len())
	}
}

// bytesRead counts what daemons have read, from sockets as from files.
func (f *federation) bytesRead(names ...string) (n int) {
	for _, name := range names {
		proc, err := procfs.NewProc(f.running[name].Process.Pid)
		f.must(err)
		io, err := proc.IO()
		f.must(err)
		n += int(io.RChar)
	}
	return n
}

func (f *federation) passNoData() {
	text := strings.Repeat("bulk", 8<<20)
	routers, nodes := f.bytesRead("r1", "r2"), f.bytesRead("n1", "n2")
	f.must(put(f.Context(), f.dial("r1"), "/bulk/file", text, nil))
	f.beginMove("/bulk", "east")
	f.awaitDone("/bulk")
	if f.fallow("--config", f.path("r2/admin.conf"), "fs", "cat", "/bulk/file") != text {
		f.Error("the file has changed")
	}
	routers, nodes = f.bytesRead("r1", "r2")-routers, f.bytesRead("n1", "n2")-nodes
	if f.Logf("to write, move and read %d bytes, routers have read %d and nodes %d", len(text), routers, nodes); routers > len(text)/20 || nodes < 2*len(text) {
		f.Error("data has not gone straight to and from the nodes")
	}
}

func (f *federation) leaveAStoppedRouter() {
	cl := f.dial("r1")
	f.must(cl.Mkdir(f.Context(), "/before", 0o755))
	defer f.freeze("r1")()
	ctx, cancel := context.WithTimeout(f.Context(), beforePings)
	defer cancel()
	began := time.Now()
	f.must(cl.Mkdir(ctx, "/after", 0o755))
	f.Logf("a client has left a stopped router after %.1fs", time.Since(began).Seconds())
}

// doWithoutEast has that subcluster hang and then die, while a folder is frozen to move into it.
func (f *federation) doWithoutEast() {
	w := f.newWorkload("/staying", false).useNames(false)
	cl := f.dial("r1")
	f.must(cl.Mkdir(f.Context(), "/east/there", 0o755))
	f.shutValves()
	f.beginMove("/staying", "east")
	f.holdAt("/staying", "frozen")
	f.signal("e1", syscall.SIGSTOP)
	killEast := sync.OnceFunc(func() { f.kill("e1") })
	defer killEast()
	f.openValves()

	// These are more than a router's lane for lookups, and than it sends to one subcluster.
	ctx, cancel := context.WithTimeout(f.Context(), beforePings)
	var hanging sync.WaitGroup
	defer hanging.Wait()
	defer cancel()
	for range 3 {
		cl := f.dial("r1")
		for range 400 {
			hanging.Go(func() { _, _ = cl.Stat(ctx, "/east/there") })
		}
	}
	carryOn := func(ctx context.Context, name string) {
		f.must(cl.Mkdir(ctx, "/staying/"+name, 0o755))
		f.must(cl.Remove(ctx, "/staying/"+name))
		entries, err := cl.ReadDir(ctx, "/")
		f.must(err)
		if !slices.ContainsFunc(entries, func(e *client.FileInfo) bool { return e.Name() == "east" && e.IsDir() }) {
			f.Error("the listing of / lacks east")
		}
		// So the job of a move learns that a file has been removed.
		if _, err := cl.Open(ctx, mount.FilePath("main", 1<<30)); !errors.Is(err, fs.ErrNotExist) {
			f.Errorf("opening a file that main does not have gives %v", err)
		}
		w.awaitProgress()
	}
	carryOn(ctx, "hanging")
	cancel()

	killEast()
	carryOn(f.Context(), "dead")
	f.refused("the subcluster east is unavailable", "--config", f.path("r1/admin.conf"), "--patience", "1s", "fs", "ls", "/east")
	f.start("e1")
	f.awaitDone("/staying")
	w.check("/staying")
}
