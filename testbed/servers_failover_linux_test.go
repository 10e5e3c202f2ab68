package testbed

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal/etcdhost"
)

func TestFailover(t *testing.T) {
	t.Parallel()
	testFailover(t)
}

func TestFailoverOnAnOutsideEtcd(t *testing.T) {
	skipUnlessLong(t)
	testFailover(t, "--etcd", outsideEtcd(t))
}

func testFailover(t *testing.T, flags ...string) {
	e := newEnsemble(t, 3, 3, append(flags, "--encrypt-blocks", "always")...)
	cl := e.client()
	w, err := cl.Create(t.Context(), "/open", nil)
	e.must(err)
	write := func(text string) {
		t.Helper()
		_, err := io.WriteString(w, text)
		e.must(errors.Join(err, w.Sync()))
	}
	write("before,")
	// The last stage hangs until it is run again under the third leader.
	id := e.submit(`stages:
  - {name: first, tasks: 2, run: 'echo $FALLOW_TASK'}
  - {name: second, from: first, tasks: 1, retries: 0, output: /out, run: '[ $FALLOW_ATTEMPT -ge 5 ] || sleep 300; cat'}
`)
	awaitAttempts := func(n int) {
		e.eventually(func() error {
			if a := listing[job](e.cluster, "job", "show", id).Attempts; len(a) < n {
				return fmt.Errorf("the attempts are %+v", a)
			}
			return nil
		})
	}
	awaitAttempts(3)

	killed := e.leader()
	e.kill(killed)
	write("between,")
	awaitAttempts(4)
	e.start(killed)
	e.awaitServers(3)

	frozen := e.leader()
	thaw := e.freeze(frozen)
	write("after")
	e.must(w.Close())
	e.fallow("job", "wait", id)

	// This client knows only the deposed leader, which still takes itself for one.
	cred, err := auth.Parse(e.credential("admin.conf").Marshal())
	e.must(errors.Join(err, cred.SetServers([]string{e.addrOf(frozen)})))
	stale, err := client.New(cred.Marshal())
	e.must(err)
	defer func() { _ = stale.Close() }()
	thaw()
	if text, err := fs.ReadFile(stale.FS(t.Context()), "open"); string(text) != "before,between,after" {
		t.Errorf("read %q, %v", text, err)
	}

	e.expectFile("/out/*", "0\n1\n")
	first := 0
	for _, a := range listing[job](e.cluster, "job", "show", id).Attempts {
		if a.Stage == "first" {
			first++
		}
	}
	if first != 2 {
		t.Errorf("the two tasks that had committed have had %d attempts", first)
	}
	e.awaitServers(3)
	e.awaitHealth()
}

func TestRollingRestartFailsNoJobAndCopiesNoBlock(t *testing.T) {
	skipUnlessLong(t)
	e := newEnsemble(t, 3, 4)
	var lines strings.Builder
	for i := range 20_000 {
		fmt.Fprintf(&lines, "%05d\n", i)
	}
	e.fallow("fs", "put", "--block-size", "16KiB", e.write("in", lines.String()), "/in")
	replicas := func() (files []string) {
		found, err := filepath.Glob(e.path("n?/blocks/*/*_*"))
		e.must(err)
		for _, name := range found {
			if info, err := os.Stat(name); err == nil {
				files = append(files, fmt.Sprint(name, info.Sys().(*syscall.Stat_t).Ino))
			}
		}
		return files
	}
	before := replicas()

	var jobs []string
	for i, name := range []string{"server", "s2", "s3", "n1", "n2", "n3", "n4"} {
		jobs = append(jobs, e.submit(fmt.Sprintf(`stages:
  - {name: map, input: /in, retries: 0, run: 'cat; sleep 0.5'}
  - {name: reduce, from: map, tasks: 1, retries: 0, output: /out/%d, run: 'sleep 1; cat'}
`, i)))
		e.stop(name)
		e.start(name)
		e.awaitServers(3)
		e.awaitNodes(4)
	}
	for i, id := range jobs {
		e.fallow("job", "wait", id)
		e.expectFile(fmt.Sprintf("/out/%d/*", i), lines.String())
	}

	e.fallow("fs", "rm", "-r", "--skip-trash", "/out")
	e.eventually(func() error {
		if after := replicas(); len(before) < 24 || !slices.Equal(before, after) {
			return fmt.Errorf("the input's replicas were %q and are %q", before, after)
		}
		return nil
	})
}

func TestFiveServersOutliveTwo(t *testing.T) {
	skipUnlessLong(t)
	e := newEnsemble(t, 5, 0)
	var dead []string
	for i := range 3 {
		e.fallow("fs", "mkdir", fmt.Sprint("/", i))
		dead = append(dead, e.leader())
		e.kill(dead[i])
	}
	e.refused("is waiting for a leader", "--patience", "6s", "fs", "mkdir", "/3")
	e.start(dead[0])
	if got := e.fallow("fs", "ls", "-C", "/"); got != "/0\n/1\n/2\n" {
		t.Errorf("the namespace holds %q", got)
	}
}

func TestAScheduleFiresEachSlotOnceAcrossFailovers(t *testing.T) {
	skipUnlessLong(t)
	e := newEnsemble(t, 3, 1)
	cl := e.client()
	e.fallow("job", "run", e.write("job.yaml", "name: tick\nschedule: '@every 1s'\noverlap: allow\nstages: [{name: s, run: 'true'}]"))
	fired := 0
	awaitMore := func() {
		e.eventually(func() error {
			jobs, err := cl.Jobs(t.Context())
			slots := map[time.Time]bool{}
			for _, j := range jobs {
				slots[j.Slot] = true
			}
			if e.must(err); len(slots) != len(jobs) {
				t.Fatalf("%d jobs have fired for %d slots", len(jobs), len(slots))
			}
			if len(jobs) < fired+3 {
				return fmt.Errorf("%d jobs have fired", len(jobs))
			}
			fired = len(jobs)
			return nil
		})
	}
	awaitMore()
	thaw := e.freeze(e.leader())
	awaitMore()
	thaw()
	e.awaitServers(3)
	e.kill(e.leader())
	awaitMore()
}

func TestTheJournalIsTrimmedAndEtcdCompacted(t *testing.T) {
	skipUnlessLong(t)
	url := outsideEtcd(t)
	e := newEnsemble(t, 3, 0, "--etcd", url)
	etcd, err := etcdhost.Outside{URLs: []string{url}}.Dial()
	e.must(err)
	defer func() { _ = etcd.Close() }()
	cl := e.client()
	const edits = 5000
	for i := range edits {
		e.must(cl.Mkdir(t.Context(), fmt.Sprint("/", i), 0o755))
	}
	keys, err := etcd.Get(t.Context(), "/", clientv3.WithPrefix(), clientv3.WithCountOnly())
	e.must(err)
	if _, err := etcd.Get(t.Context(), "/", clientv3.WithRev(2)); keys.Count >= edits || !errors.Is(err, rpctypes.ErrCompacted) {
		t.Errorf("etcd holds %d keys, and its first revisions give %v", keys.Count, err)
	}

	// An outside etcd needs only one server.
	last := "s3"
	if e.leader() == last {
		last = "s2"
	}
	e.kill(slices.DeleteFunc([]string{"server", "s2", "s3"}, func(name string) bool { return name == last })...)
	if got := strings.Count(e.fallow("fs", "ls", "-C", "/"), "\n"); got != edits {
		t.Errorf("the standby has %d folders", got)
	}
}

// BenchmarkFailover times a write that begins as the leader fails.
func BenchmarkFailover(b *testing.B) {
	for _, etcd := range []string{"embedded", "outside"} {
		for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP, syscall.SIGTERM} {
			b.Run(etcd+"/"+unix.SignalName(sig), func(b *testing.B) {
				var flags []string
				if etcd == "outside" {
					flags = []string{"--etcd", outsideEtcd(b)}
				}
				benchmarkFailover(newEnsemble(b, 3, 3, flags...), b, sig)
			})
		}
	}
}

func benchmarkFailover(e *ensemble, b *testing.B, sig syscall.Signal) {
	cl := e.client()
	var took []float64
	for b.Loop() {
		leader := e.leader()
		time.Sleep(rand.N(time.Second)) // at any moment between two pulses
		began := time.Now()
		e.signal(leader, sig)
		w, err := cl.Create(b.Context(), fmt.Sprint("/", len(took)), nil)
		e.must(err)
		_, err = io.WriteString(w, "text")
		e.must(errors.Join(err, w.Close()))
		took = append(took, time.Since(began).Seconds())

		if sig == syscall.SIGSTOP {
			e.signal(leader, syscall.SIGCONT)
		} else {
			_ = e.running[leader].Wait() // which tells of the signal
			e.start(leader)
		}
		e.awaitServers(3)
		e.awaitNodes(3)
	}
	slices.Sort(took)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(took[len(took)/2], "median-s")
	b.ReportMetric(took[len(took)-1], "longest-s")
}

func TestALeaderWhoseDiskHangsIsReplaced(t *testing.T) {
	skipUnlessLong(t)
	v, e := newVolume(t), newEnsemble(t, 1, 0, "--etcd", outsideEtcd(t))
	e.names[e.subnet+"9:7700"] = "ailing"
	e.args["ailing"] = []string{"server", "--data", v.dir + "/data", "--listen", e.subnet + "9", "--join", e.keep("server.join")}
	e.start("ailing")
	e.awaitServers(2)
	e.crown("ailing")
	// The file system thaws by itself, should the test be killed.
	hang := exec.Command("sh", "-c", `fsfreeze -f "$0" && echo && timeout 120 cat; fsfreeze -u "$0"`, v.dir)
	release, err := hang.StdinPipe()
	e.must(err)
	frozen, err := hang.StdoutPipe()
	e.must(errors.Join(err, hang.Start()))
	defer func() { e.must(errors.Join(release.Close(), hang.Wait())) }()
	_, err = frozen.Read(make([]byte, 1))
	e.must(err)
	e.eventually(func() error {
		if e.leader() != "server" {
			return errors.New("it still leads")
		}
		return nil
	})
}
