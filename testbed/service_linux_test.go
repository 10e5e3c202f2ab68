package testbed

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The latency-critical service.
const (
	requestCPU  = time.Millisecond
	serviceLoad = 0.3 // of each thread
	serviceTime = 4 * time.Second
)

// asService makes the test binary be the service, with the value for its threads and seed.
const asService = "TESTBED_AS_SERVICE"

func init() {
	var threads int
	var seed uint64
	if _, err := fmt.Sscan(os.Getenv(asService), &threads, &seed); err != nil {
		return
	}
	if json.NewEncoder(os.Stdout).Encode(serve(threads, seed)) != nil {
		os.Exit(1)
	}
	os.Exit(0)
}

// serve answers Poisson arrivals in order. The loop is open: a request's latency
// runs from when it was due, however late the service is.
func serve(threads int, seed uint64) []time.Duration {
	random, gap := rand.New(rand.NewPCG(seed, 0)), float64(requestCPU)/serviceLoad/float64(threads)
	var due []time.Duration
	began := clock(unix.CLOCK_MONOTONIC) + 10*time.Millisecond
	for at := began; at < began+serviceTime; at += time.Duration(random.ExpFloat64() * gap) {
		due = append(due, at)
	}
	latencies := make([]time.Duration, len(due))
	var taken atomic.Int64
	var running sync.WaitGroup
	for range threads {
		running.Go(func() {
			runtime.LockOSThread()
			for i := taken.Add(1) - 1; i < int64(len(due)); i = taken.Add(1) - 1 {
				for at := unix.NsecToTimespec(int64(due[i])); clock(unix.CLOCK_MONOTONIC) < due[i]; {
					_ = unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &at, nil) // a signal may cut it short
				}
				for end := clock(unix.CLOCK_THREAD_CPUTIME_ID) + requestCPU; clock(unix.CLOCK_THREAD_CPUTIME_ID) < end; {
					continue
				}
				latencies[i] = clock(unix.CLOCK_MONOTONIC) - due[i]
			}
		})
	}
	running.Wait()
	return latencies
}

func clock(id int32) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(id, &now) // a process that is gone reads as zero
	return time.Duration(now.Nano())
}

// cpuTime returns what a process's threads have used, to the nanosecond.
func cpuTime(pid int) time.Duration {
	const schedClock = 2
	return clock(int32(^pid<<3 | schedClock))
}

// runService runs the service as a process, and returns its latencies.
func (c *cluster) runService(threads, seed int) (latencies []time.Duration) {
	self, err := os.Executable()
	c.must(err)
	cmd := exec.Command(self)
	cmd.Env = []string{fmt.Sprint(asService, "=", threads, " ", seed), "GOGC=off", "GODEBUG=asyncpreemptoff=1", fmt.Sprint("GOMAXPROCS=", threads+1)}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.Output()
	c.must(err)
	c.must(json.Unmarshal(out, &latencies))
	return latencies
}
