package meter

import "time"

// stallShare is the share of the time for which something must be waiting for
// memory. Reclaim that keeps up with streaming I/O should stay well below it.
const stallShare = 0.2

// pressure watches for a shortage that MemAvailable hides, as when the page
// cache that it counts is the tenant's working set.
type pressure struct {
	proc *proc

	at       time.Time
	stalled  int64 // microseconds
	scanned  int64 // pages
	stalling bool
}

// high reports whether the machine has stalled in each of the last two intervals.
// A cgroup that runs into its own limit stalls too, so that counts only if the
// kernel has been reclaiming for the machine as a whole.
func (p *pressure) high(now time.Time) bool {
	last := *p
	text, _ := p.proc.read("pressure/memory") // not every kernel tells
	p.at, p.stalled = now, after(text, "total=")[0]
	p.stalling = last.stalled > 0 && float64(p.stalled-last.stalled) > stallShare*float64(now.Sub(last.at).Microseconds())
	if !p.stalling {
		return false
	}
	text, _ = p.proc.read("vmstat")
	p.scanned = after(text, "pgscan_kswapd ")[0] + after(text, "pgscan_direct ")[0]
	return last.stalling && p.scanned > last.scanned
}
