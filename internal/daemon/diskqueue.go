package daemon

import (
	"math"
	"os"
	"syscall"
	"time"

	"github.com/prometheus/procfs/blockdevice"
	"golang.org/x/sys/unix"
)

// queueMemory is the time constant by which a disk's queue length is smoothed.
const queueMemory = 5 * time.Second

// A queueGauge follows the length of one disk's queue. The zero value knows only
// of Fallow's own requests.
type queueGauge struct {
	// waited returns the time that all requests to the device have taken so far.
	waited func() (time.Duration, bool)

	at     time.Time
	total  time.Duration
	known  bool // total is
	length float64
}

// sample returns the smoothed length. Own stands in where the kernel does not tell.
func (g *queueGauge) sample(now time.Time, own int) float64 {
	var total time.Duration
	var known bool
	if g.waited != nil {
		total, known = g.waited()
	}
	if elapsed := now.Sub(g.at); !g.at.IsZero() && elapsed > 0 {
		length := float64(own)
		if known && g.known && total >= g.total { // the kernel's counter wraps
			length = float64(total-g.total) / float64(elapsed) // by Little's law
		}
		g.length += (length - g.length) * (1 - math.Exp(-float64(elapsed)/float64(queueMemory)))
	}
	g.at, g.total, g.known = now, total, known
	return g.length
}

// waitedOn returns a queueGauge's waited, which reads diskstats under proc.
func waitedOn(proc string, device uint64) func() (time.Duration, bool) {
	kernel, err := blockdevice.NewFS(proc, proc) // nothing is read from sysfs
	if err != nil {
		return nil
	}
	return func() (time.Duration, bool) {
		all, _ := kernel.ProcDiskstats() // what cannot be read is not found
		for _, s := range all {
			if unix.Mkdev(s.MajorNumber, s.MinorNumber) == device {
				return time.Duration(s.WeightedIOTicks) * time.Millisecond, true
			}
		}
		return 0, false
	}
}

// deviceOf returns the device that holds path, or zero if that is unknown.
func deviceOf(path string) uint64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return uint64(info.Sys().(*syscall.Stat_t).Dev) //nolint:unconvert // its type differs between systems
}
