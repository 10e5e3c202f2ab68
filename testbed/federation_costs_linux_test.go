package testbed

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// These measure what docs/federation-limits.md reckons with. Run them with -benchtime 1x.

// spent returns the CPU time that each of the named daemons takes while work runs.
func (c *cluster) spent(work func(), names ...string) []time.Duration {
	times := make([]time.Duration, len(names))
	add := func(sign time.Duration) {
		for i, name := range names {
			var now unix.Timespec
			c.must(unix.ClockGettime(int32(^c.running[name].Process.Pid<<3|2), &now)) // as clock_getcpuclockid
			times[i] += sign * time.Duration(now.Nano())
		}
	}
	add(-1)
	work()
	add(1)
	return times
}

func (c *cluster) resident(name string) float64 {
	proc, err := procfs.NewProc(c.running[name].Process.Pid)
	c.must(err)
	status, err := proc.NewStatus()
	c.must(err)
	return float64(status.RssAnon)
}

func (c *cluster) putMany(cl *client.Client, dir string, files int, text string) {
	var puts errgroup.Group
	puts.SetLimit(32)
	for i := range files {
		puts.Go(func() error { return put(c.Context(), cl, fmt.Sprintf("%s/part-%05d.parquet", dir, i), text, nil) })
	}
	c.must(puts.Wait())
}

func BenchmarkCostOfANode(b *testing.B) {
	const nodes, period = 64, 10 * time.Second
	c := newCluster(b, 0)
	rest := func() time.Duration { return c.spent(func() { time.Sleep(period) }, "server")[0] }
	alone, memory := rest(), c.resident("server")
	for i := 1; i <= nodes; i++ {
		c.addAgent(i)
	}
	c.awaitNodes(nodes)
	time.Sleep(period / 2) // for their first audits
	b.ReportMetric(alone.Seconds()/period.Seconds(), "cores-alone")
	b.ReportMetric(float64((rest()-alone).Microseconds())/period.Seconds()/nodes, "cpu-µs/node/s")
	b.ReportMetric((c.resident("server")-memory)/1024/nodes, "KiB/node")
}

type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}

func BenchmarkCostOfAFile(b *testing.B) {
	const files = 5000
	e := newEnsemble(b, 1, 3)
	cpu := e.spent(func() { e.putMany(e.client(), "/data", files, "x") }, "server")[0]
	b.ReportMetric(float64(cpu.Microseconds())/files, "cpu-µs/file")
	b.ReportMetric(e.resident("server")/(1<<20), "leader-MiB")

	e.stop("server")
	db, err := pebble.Open(e.path("server/state"), &pebble.Options{ReadOnly: true, Logger: quiet{pebble.DefaultLogger}})
	e.must(err)
	iter, err := db.NewIter(nil)
	e.must(err)
	var kept, replies float64
	for iter.First(); iter.Valid(); iter.Next() {
		if n := float64(len(iter.Key()) + len(iter.Value())); iter.Key()[0] == record.Replies[0] {
			replies += n
		} else {
			kept += n
		}
	}
	e.must(errors.Join(iter.Close(), db.Close()))
	b.ReportMetric(kept/files, "state-B/file")
	b.ReportMetric(replies/files, "replies-B/file")
}

// store returns the mount table's place in etcd, as a router reaches it.
func (f *federation) store() wire.StoreClient {
	pem, err := os.ReadFile(f.path("r1/authority.pem"))
	f.must(err)
	authority, err := auth.ParseAuthority(pem)
	f.must(err)
	cred, err := authority.Issue(auth.Identity{Role: auth.Server, Name: "router"}, f.addrOf("server"))
	f.must(err)
	conn, err := rpc.DialLeader(cred, time.Minute)
	f.must(err)
	f.Cleanup(func() { f.must(conn.Close()) })
	return wire.NewStoreClient(conn)
}

func BenchmarkCostOfTheTable(b *testing.B) {
	const operations, versions = 10, 3 // of each
	f := newFederation(b, 1, 10*time.Second)
	store, have := f.store(), 0
	for _, mounts := range []int{0, 1000, 8000} {
		// Adding them one by one would take long.
		state, err := store.Read(b.Context(), &wire.ReadStoreRequest{})
		f.must(err)
		d := mount.New(state.Table).Draft(time.Now())
		for ; have < mounts; have++ {
			p := fmt.Sprintf("/warehouse/events-%05d", have)
			d.Mounts = append(d.Mounts, &record.Mount{Path: p, Subclusters: []string{"east"}})
			d.Ways[p], d.Ways["/warehouse"] = d.Ways["/east"], d.Ways["/east"]
		}
		next, err := d.Table()
		if f.must(err); next != d.Old {
			_, err = store.Swap(b.Context(), &wire.SwapRequest{Old: state.Version, Table: next.Federation})
			f.must(err)
		}
		add := func(i int) {
			_, err := f.mounts.Add(b.Context(), &wire.Mount{Path: fmt.Sprint("/m", mounts, "-", i), Subclusters: []string{"east"}})
			f.must(err)
		}
		add(0) // by the end of which all have applied the others
		var times []time.Duration
		cpu := f.spent(func() {
			for i := range operations {
				began := time.Now()
				add(i + 1)
				times = append(times, time.Since(began))
			}
		}, "server", "e1", "r1")
		slices.Sort(times)
		const n = operations * versions
		b.Logf("%d mounts: %d bytes; a mount takes %v; CPU for a version: main %v, east %v, a router %v",
			mounts, proto.Size(next.Federation), times[operations/2], cpu[0]/n, cpu[1]/n, cpu[2]/n)
	}
}

func BenchmarkCostOfAMember(b *testing.B) {
	const beats = 1000
	f := newFederation(b, 1, 10*time.Second)
	store, version := f.store(), f.members().Version
	for _, members := range []int{10, 100} {
		leases, size := make([]int64, members), 0
		cpu := f.spent(func() {
			for i := range beats {
				m := &record.Member{Name: fmt.Sprintf("member-%05d", i%members), Addr: "router-1.example.com:7700", Version: version, Timeout: int64(time.Hour)}
				state, err := store.Beat(b.Context(), &wire.BeatRequest{Member: m, Lease: leases[i%members], Life: 60})
				f.must(err)
				leases[i%members], size = state.Lease, proto.Size(state)
			}
		}, "server")[0]
		b.Logf("%d members: a heartbeat takes %v of CPU in main and its etcd, and gets %d bytes back", members, cpu/beats, size)
	}
}

func BenchmarkCostOfAMove(b *testing.B) {
	f := newFederation(b, 1, 10*time.Second)
	cl := f.dial("r1")
	for i, c := range []struct{ files, size int }{{1, 1}, {1000, 1}, {4000, 1}, {16, 32 << 20}} {
		dir := fmt.Sprint("/d", i)
		f.putMany(cl, dir, c.files, strings.Repeat("x", c.size))
		f.beginMove(dir, "east")
		m := f.awaitDone(dir)
		b.Logf("%d files of %d bytes: took %v, and paused writes for %v", m.Files, c.size, time.Duration(m.Finished-m.Started), time.Duration(m.Paused))
	}
}

// BenchmarkCostOfARename has callers rename empty folders across subclusters at once.
func BenchmarkCostOfARename(b *testing.B) {
	const renames = 100
	f := newFederation(b, 1, 10*time.Second)
	cl := f.dial("r1")
	for i := range renames {
		f.must(cl.Mkdir(b.Context(), fmt.Sprint("/d", i), 0o755))
	}
	var calls errgroup.Group
	calls.SetLimit(8)
	began := time.Now()
	for i := range renames {
		calls.Go(func() error { return cl.Rename(b.Context(), fmt.Sprint("/d", i), fmt.Sprint("/east/d", i)) })
	}
	f.must(calls.Wait())
	b.ReportMetric(renames/time.Since(began).Seconds(), "renames/s")
	var first, last int64 = math.MaxInt64, 0
	for i := range renames {
		m := f.awaitDone(fmt.Sprint("/east/d", i))
		first, last = min(first, m.Started), max(last, m.Finished)
	}
	b.ReportMetric(renames/time.Duration(last-first).Seconds(), "moves/s")
}
