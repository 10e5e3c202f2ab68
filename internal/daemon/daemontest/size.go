package daemontest

import (
	"flag"
	"os"
	"runtime"
	"strconv"
	"testing"
)

const sizeVar = "FALLOW_LONG_TESTS"

// Long reports whether the slower tests are to run too, as they do in .ci/run.
func Long() bool { return os.Getenv(sizeVar) != "" && !testing.Short() }

// Full reports whether tests are to run at sizes that even .ci/run has no time for.
func Full() bool { return Long() && os.Getenv(sizeVar) == "full" }

// leastParallel is more than a small machine has cores, since a test of a cluster waits for
// about half of its time.
const leastParallel = 4

// This changes only the default of -parallel, as flags have yet to be parsed.
func init() {
	testing.Init()
	if err := flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), leastParallel))); err != nil {
		panic(err)
	}
}
