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
	serviceLoad = 0.3 // of all cores
	serviceTime = 4 * time.Second
)

// asService makes the test binary be the service, with the value for a seed.
const asService = "TESTBED_AS_SERVICE"

func init() {
	var seed uint64
	if _, err := fmt.Sscan(os.Getenv(asService), &seed); err != nil {
		return
	}
	if json.NewEncoder(os.Stdout).Encode(serve(seed)) != nil {
		os.Exit(1)
	}
	os.Exit(0)
}

// serve answers Poisson arrivals in order, with a thread for each core. The loop
// is open: a request's latency runs from when it was due, however late the
// service is.
func serve(seed uint64) []time.Duration {
	random, gap := rand.New(rand.NewPCG(seed, 0)), float64(requestCPU)/serviceLoad/float64(runtime.NumCPU())
	var due []time.Duration
	began := clock(unix.CLOCK_MONOTONIC) + 10*time.Millisecond
	for at := began; at < began+serviceTime; at += time.Duration(random.ExpFloat64() * gap) {
		due = append(due, at)
	}
	latencies := make([]time.Duration, len(due))
	var taken atomic.Int64
	var threads sync.WaitGroup
	for range runtime.NumCPU() {
		threads.Go(func() {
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
	threads.Wait()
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
func (c *cluster) runService(seed int) (latencies []time.Duration) {
	// Under Fallow's own name, an agent would not count it as the tenant.
	program := c.path("service")
	if _, err := os.Stat(program); err != nil {
		self, err := os.Executable()
		c.must(err)
		if os.Link(self, program) != nil {
			c.must(exec.Command("cp", self, program).Run())
		}
	}
	cmd := exec.Command(program)
	cmd.Env = []string{fmt.Sprint(asService, "=", seed), "GOGC=off", "GODEBUG=asyncpreemptoff=1", fmt.Sprint("GOMAXPROCS=", runtime.NumCPU()+1)}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.Output()
	c.must(err)
	c.must(json.Unmarshal(out, &latencies))
	return latencies
}
