package meter

import (
	"fmt"
	"runtime"

	"github.com/fallow/fallow/internal/tenancy"
)

const procRoot = "/proc"

// Machine returns the cores that this process may run on, and the machine's
// memory.
func Machine() (tenancy.Resources, error) {
	total, _, err := (&proc{root: procRoot}).memory()
	if err != nil {
		return tenancy.Resources{}, fmt.Errorf("sizing the machine: %w", err)
	}
	return tenancy.Resources{MilliCores: 1000 * int64(runtime.NumCPU()), Memory: total}, nil
}

// NewHost returns a Meter of this machine's use less Fallow's own. Fallow's own
// is that of every process that runs this executable, of their descendants, and
// of any agent's tasks.
//
// CPU use is the mean over the last second (two on a single core), or since the
// previous Sample if that is longer. Sample should be called at least every
// second, and every 50 ms to see swings in time.
func NewHost() (Meter, error) {
	h, err := newHost(procRoot)
	if err != nil {
		return nil, fmt.Errorf("measuring the tenant: %w", err)
	}
	return h, nil
}
