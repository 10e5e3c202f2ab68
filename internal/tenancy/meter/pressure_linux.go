package meter

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// stallShare is the share of the time for which something must be waiting for
// memory. Reclaim that keeps up with streaming I/O should stay well below it.
const stallShare = 0.2

// pressure watches for a shortage that MemAvailable hides, as when the page
// cache that it counts is the tenant's working set.
type pressure struct {
	root string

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
	p.at, p.stalled = now, p.number("pressure/memory", "total=")
	p.stalling = last.stalled > 0 && float64(p.stalled-last.stalled) > stallShare*float64(now.Sub(last.at).Microseconds())
	if !p.stalling {
		return false
	}
	p.scanned = p.number("vmstat", "pgscan_kswapd ", "pgscan_direct ")
	return last.stalling && p.scanned > last.scanned
}

// number adds up what follows the first of each key in a file. It is 0 where the
// kernel does not tell.
func (p *pressure) number(file string, keys ...string) (sum int64) {
	text, _ := os.ReadFile(filepath.Join(p.root, file))
	for _, key := range keys {
		_, rest, _ := strings.Cut(string(text), key)
		value, _, _ := strings.Cut(rest, "\n")
		n, _ := strconv.ParseInt(value, 10, 64)
		sum += n
	}
	return sum
}
