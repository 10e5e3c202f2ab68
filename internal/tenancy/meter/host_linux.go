package meter

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// jiffies is CPU time in the unit of /proc, a hundredth of a second.
type jiffies int64

// minWindow is the least CPU time, over all cores, that a mean covers. It keeps
// the error of one jiffy to half a percent.
const minWindow jiffies = 200

// A span is a quantity that is only known to lie between two bounds.
//
// Some of Fallow's use cannot be read exactly, such as a killed task's last
// moments. Of the readings for the tenant that a span allows, the meter takes
// the nearest to the one before, so that doubt shows as neither spike nor dip.
type span[T ~int64] struct{ low, high T }

// remainder returns total less the span, as near to expected as it can be.
func (s span[T]) remainder(total, expected T) T {
	return min(max(expected, total-s.high), total-s.low)
}

// A tick is the CPU time between two samples, and the tenant's part of it. That
// part may be negative, when rounding gives back what it took a tick before.
type tick struct{ total, tenant jiffies }

type host struct {
	proc     *proc
	census   *census
	pressure pressure

	total, busy jiffies // the machine's counters at the last sample
	ticks       []tick  // the window, oldest first
	cpu, swing  float64
	memory      int64 // the tenant's, in bytes
}

func newHost(root string) (*host, error) {
	p := &proc{root: root}
	census, err := newCensus(p)
	if err != nil {
		return nil, err
	}
	h := &host{proc: p, census: census, pressure: pressure{proc: p}}
	// The first sample only sets the counters.
	if _, err := h.sample(); err != nil {
		return nil, err
	}
	h.ticks, h.cpu, h.swing = nil, 0, 0
	return h, nil
}

func (h *host) IdleInterval() time.Duration { return 500 * time.Millisecond }

func (h *host) Sample() (tenancy.Usage, error) {
	u, err := h.sample()
	if err != nil {
		return tenancy.Usage{}, fmt.Errorf("measuring the tenant: %w", err)
	}
	return u, nil
}

func (h *host) sample() (tenancy.Usage, error) {
	c, err := h.proc.counters()
	if err != nil {
		return tenancy.Usage{}, err
	}
	memory, used, err := h.proc.memory()
	if err != nil {
		return tenancy.Usage{}, err
	}
	if err := h.census.discover(c.forks); err != nil {
		return tenancy.Usage{}, err
	}
	own := h.census.own.measure()

	h.stepCPU(c, own.cpu)
	h.memory = max(own.memory.remainder(used, h.memory), 0)
	return tenancy.Usage{CPU: h.cpu, Swing: h.swing, Memory: float64(h.memory) / float64(memory), Pressure: h.pressure.high(time.Now())}, nil
}

func (h *host) stepCPU(c counters, own span[jiffies]) {
	t := tick{total: c.total - h.total}
	t.tenant = own.remainder(c.busy-h.busy, jiffies(math.Round(h.cpu*float64(t.total))))
	h.total, h.busy = c.total, c.busy
	switch last := len(h.ticks) - 1; {
	case t.total < 0: // the counters fell, as when a core goes offline
		return
	case t.total == 0 && last >= 0:
		h.ticks[last].tenant += t.tenant
	default:
		h.ticks = append(h.ticks, t)
	}

	window := max(jiffies(100*c.cores), minWindow) // a second
	var sum tick
	first := len(h.ticks)
	for first > 0 && sum.total < window {
		first--
		sum.total += h.ticks[first].total
		sum.tenant += h.ticks[first].tenant
	}
	h.ticks = h.ticks[first:]
	// Until the window fills, a stray jiffy must not pass for a busy machine.
	h.cpu = min(max(float64(sum.tenant)/float64(max(sum.total, window)), 0), 1)
	h.swing = swing(h.ticks, h.cpu)
}

// swing returns how far the use in the latest ticks is from the mean, taking as
// few of them as show a difference that chance would not. So a large change
// shows within a tick or two, and a small one later.
func swing(ticks []tick, mean float64) float64 {
	var sum tick
	for _, t := range slices.Backward(ticks) {
		sum.total += t.total
		sum.tenant += t.tenant
		// Counters are rounded to a jiffy, and the kernel only samples who runs,
		// with an error that grows as the root of the time.
		total := float64(sum.total)
		chance := 3 + 0.75*math.Sqrt(total)
		if excess := min(max(float64(sum.tenant), 0), total) - mean*total; math.Abs(excess) > chance {
			return excess / total
		}
	}
	return 0
}
