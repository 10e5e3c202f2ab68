//go:build hadoop

package testbed

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

var (
	fileMiB = flag.Int64("file-mib", 1024, "the size of BenchmarkHadoop's files")
	rounds  = flag.Int("rounds", 5, "how many of them each system is timed on, for each set of settings")
	warmUps = flag.Int("warm-ups", 1, "the rounds before those, which warm the JVMs")
	systems = flag.String("systems", "", "measure only those of fallow, hdfs and hdfs-sync that match this `regexp`")
)

// A contender is a file system with three nodes, each a process.
type contender struct {
	name, url, dir string
	pids           []int
}

// A series is what one client has measured of one contender.
type series struct {
	contender
	settings    string
	java        *javaClient
	write, read timings
}

type timings struct{ wall, client, daemons []time.Duration }

// BenchmarkHadoop has Hadoop's Java client write and read large files of three replicas, on Fallow
// and on HDFS in turn. Fallow syncs all that it stores; hdfs-sync has dfs.datanode.synconclose.
func BenchmarkHadoop(b *testing.B) {
	j := startJVM(b, fullJVM)
	g := newGateway(b, j, "simple", 1, 3, "--bandwidth", "0", "--keep-cache")
	var all []*series
	contenders := startContenders(b, g)
	for _, settings := range []struct{ name, conf string }{{"stock", ""}, {"fallow hdfs config", g.conf}} {
		for _, c := range contenders {
			all = append(all, &series{contender: c, settings: settings.name, java: j.client(b, settings.conf, "admin", "fs.defaultFS", c.url)})
		}
	}
	for round := -*warmUps; round < *rounds; round++ {
		for i := range all {
			s := all[(i+round+*warmUps)%len(all)] // none always comes first
			if round == 0 {
				s.write, s.read = timings{}, timings{}
			}
			s.measure(b, j)
		}
	}

	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\nMedians of %d files of %d MiB, with the least and the most, and CPU seconds of client + daemons.\n", *rounds, *fileMiB)
	fmt.Fprintln(table, "SETTINGS\tSYSTEM\tWRITE MiB/s\tCPU\tREAD MiB/s\tCPU")
	for _, s := range all {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", s.settings, s.name, s.write, s.read)
	}
	check(b, table.Flush())
	b.ReportMetric(0, "ns/op")
}

func startContenders(b *testing.B, g *gateway) (contenders []contender) {
	wanted, err := regexp.Compile(*systems)
	check(b, err)
	if wanted.MatchString("fallow") {
		c := contender{name: "fallow", url: "hdfs://" + g.addr(), dir: g.dir}
		for _, cmd := range g.running {
			c.pids = append(c.pids, cmd.Process.Pid)
		}
		contenders = append(contenders, c)
	}
	for _, name := range []string{"hdfs", "hdfs-sync"} {
		if wanted.MatchString(name) {
			// The two intervals only shorten the wait for blocks to be deleted.
			h := startHDFS(b, g.jvm, fullJVM, 3, "dfs.datanode.synconclose", fmt.Sprint(name == "hdfs-sync"),
				"dfs.heartbeat.interval", "1", "dfs.namenode.redundancy.interval.seconds", "1")
			contenders = append(contenders, contender{name, h.url, h.dir, h.pids})
		}
	}
	return contenders
}

// measure writes, reads and deletes one file. What a system leaves for the kernel to write back,
// and the deleting, are over before anything else is timed.
func (s *series) measure(b *testing.B, j *jvm) {
	const path = "/large"
	size, before := *fileMiB*mib, bytesUnder(s.dir)
	timed := func(into *timings, op string) {
		syscall.Sync()
		client, daemons, start := cpuOf(j.pid), cpuOf(s.pids...), time.Now()
		s.java.do(op, path, size)
		into.wall = append(into.wall, time.Since(start))
		into.client = append(into.client, cpuOf(j.pid)-client)
		into.daemons = append(into.daemons, cpuOf(s.pids...)-daemons)
	}
	timed(&s.write, "fill")
	if stored := bytesUnder(s.dir) - before; stored < size*5/2 {
		b.Fatalf("%s stored %d bytes for a file of %d: not three replicas", s.name, stored, size)
	}
	timed(&s.read, "check")
	s.java.succeed("delete", path)
	daemontest.Eventually(b, func() error {
		if left := bytesUnder(s.dir) - before; left > size/20 {
			return fmt.Errorf("%s has yet to delete %d bytes", s.name, left)
		}
		return nil
	})
}

func (t timings) String() string {
	median := func(d []time.Duration) float64 { return slices.Sorted(slices.Values(d))[len(d)/2].Seconds() }
	size := float64(*fileMiB)
	return fmt.Sprintf("%.0f (%.0f-%.0f)\t%.2f + %.2f", size/median(t.wall), size/slices.Max(t.wall).Seconds(), size/slices.Min(t.wall).Seconds(),
		median(t.client), median(t.daemons))
}

func cpuOf(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		total += cpuTime(pid)
	}
	return total
}

// bytesUnder adds up the blocks in a system's folder: Fallow's under blocks, and HDFS's under finalized.
func bytesUnder(dir string) (total int64) {
	// Files come and go meanwhile, so errors are no news.
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, _ error) error {
		if entry != nil && blockFile.MatchString(path) {
			if info, err := entry.Info(); err == nil && !info.IsDir() {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}

var blockFile = regexp.MustCompile(`/(blocks|finalized|rbw)/`)
