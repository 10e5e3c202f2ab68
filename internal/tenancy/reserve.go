package tenancy

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"
)

const (
	// grace is how long a container stays throttled before it is evicted.
	grace = time.Second
	// Containers that are closing may use this share of what is idle of the reserve.
	closingShare = 0.5
	// The gap between admission and eviction is a share of the tenant's use,
	// from minMargin for a steady one to maxMargin for a jittery one. Jitter is
	// averaged over about jitterSpan.
	minMargin  = 0.1
	maxMargin  = 0.5
	jitterSpan = 15 * time.Second
	// A swing into the reserve makes a node busy once it has lasted for blip. A
	// busy node stays so for minBusy, and until its tenant's use falls to calm
	// times the use that made it busy.
	blip    = 250 * time.Millisecond
	minBusy = time.Second
	calm    = 0.9
	// relief is how long one eviction is given to end memory pressure.
	relief = 500 * time.Millisecond
	// Headroom stays down for hold after the tenant last pressed on it, and
	// then regains recovery times the capacity each second.
	hold     = 2 * time.Second
	recovery = 0.1
)

// Running is a container that holds resources on a node.
type Running struct {
	ID        uint64
	Resources Resources
	Started   time.Time
	Job       uint64 // matters only under overcommit
	// Closing is how long it may take to finish once it is told to, in place of an
	// eviction for CPU. It is zero if the container cannot finish early.
	Closing time.Duration
}

// A Verdict says what a node must do, from now until the next one.
type Verdict struct {
	// Headroom is the total that containers, running ones included, may hold
	// once another is admitted, before any overcommit. It is never negative, and
	// zero when Busy.
	Headroom Resources
	// Quota is the millicores that containers may use between them: the headroom,
	// or what those that keep running hold of the room if that is more, and a little
	// for those that are closing.
	Quota int64
	// Memory is what containers may hold before they are in the reserve.
	Memory int64
	// Busy reports that the tenant alone is into the CPU reserve.
	Busy bool
	// Throttle lists every container that should be paused, and Evict those to
	// kill, both youngest first. Those in Close should finish with what they have,
	// and run for that. No container is in two.
	Throttle, Close, Evict []uint64
	// Reason explains an eviction, a throttle or Busy, in that order of
	// preference. It is empty when there is none.
	Reason string
}

// A Guard keeps a node's reserve free for its tenant. It has no clock and does
// no I/O, and is not safe for concurrent use.
type Guard struct {
	// Overcommit, if above 1, is how many times over the cores may be held, by
	// containers of different jobs. What they may use does not change.
	Overcommit float64

	capacity Resources
	lent     float64 // the share of capacity outside the reserve

	busy                    bool
	busySince, quietAt      time.Time // the latter: when last out of the reserve
	relievedAt              time.Time
	cpu, memory             ratchet
	cpuMargin, memoryMargin margin
	throttled               map[uint64]time.Time // since when, without a break
}

// NewGuard returns a Guard for a node that keeps the share reserve, from 0 to
// 1, of its capacity free.
func NewGuard(capacity Resources, reserve float64) *Guard {
	return &Guard{capacity: capacity, lent: 1 - fraction(reserve)}
}

// Step judges the running containers against the tenant's use u. Call it every
// 50 to 500 ms. It does not modify running.
func (g *Guard) Step(now time.Time, u Usage, running []Running) Verdict {
	u.CPU, u.Memory = fraction(u.CPU), fraction(u.Memory)
	cpu := fraction(u.CPU + u.Swing)
	// The eviction line: what containers may hold before they are in the reserve.
	line := g.share(g.lent-cpu, g.lent-u.Memory)

	rest := slices.SortedFunc(slices.Values(running), youngestFirst)
	evict, rest := shedMemory(rest, line.Memory)
	pressed := u.Pressure && len(evict) == 0 && len(rest) > 0 && now.Sub(g.relievedAt) >= relief
	if pressed {
		evict, rest, g.relievedAt = []uint64{rest[0].ID}, rest[1:], now
	}
	over, rest := g.shedCores(rest, line.MilliCores)

	v := Verdict{Memory: line.Memory}
	g.stepBusy(now, u.CPU, cpu)
	switch {
	case pressed:
		v.Reason = "the machine is stalling for want of memory"
	case len(evict) > 0:
		v.Reason = fmt.Sprintf("the tenant uses %.0f%% of the memory, which leaves tasks %d MiB", 100*u.Memory, line.Memory>>20)
	case len(over) > 0 || g.busy:
		v.Reason = fmt.Sprintf("the tenant uses %.0f%% of the CPU, which leaves tasks %g cores", 100*cpu, float64(line.MilliCores)/1000)
	}

	// Pausing a container gives its CPU back, so that can wait to see whether
	// the burst passes. Only killing it gives its memory back.
	throttled := make(map[uint64]time.Time, len(over))
	var closing int64
	for _, r := range over {
		since, ok := g.throttled[r.ID]
		if !ok {
			since = now
		}
		switch throttled[r.ID] = since; {
		case now.Sub(since) < grace:
			v.Throttle = append(v.Throttle, r.ID)
		case now.Sub(since) < grace+r.Closing:
			v.Close, closing = append(v.Close, r.ID), closing+r.Resources.MilliCores
		default:
			evict = append(evict, r.ID)
		}
	}
	g.throttled = throttled

	v.Evict, v.Busy, v.Headroom = evict, g.busy, g.stepHeadroom(now, u)
	// A swing lowers the headroom only while it lasts.
	v.Headroom.MilliCores = min(v.Headroom.MilliCores, line.MilliCores)
	for _, r := range rest {
		v.Quota += r.Resources.MilliCores
	}
	v.Quota = max(min(v.Quota, line.MilliCores), v.Headroom.MilliCores)
	v.Quota += min(closing, g.share(closingShare*min(1-cpu, 1-g.lent), 0).MilliCores)
	return v
}

// Admits reports whether a container fits beside those that are running.
func (g *Guard) Admits(r Running, running []Running, headroom Resources) bool {
	all, job := r.Resources, r.Resources.MilliCores
	for _, o := range running {
		if all = all.Add(o.Resources); o.Job == r.Job {
			job += o.Resources.MilliCores
		}
	}
	return job <= headroom.MilliCores && all.Within(Resources{g.virtual(headroom.MilliCores), headroom.Memory})
}

func (g *Guard) virtual(milliCores int64) int64 {
	return int64(float64(milliCores) * max(g.Overcommit, 1))
}

func (g *Guard) stepBusy(now time.Time, mean, present float64) {
	// In floating point 1-0.33 is less than 0.67, which is not in the reserve.
	const rounding = 1e-9
	if present <= g.lent+rounding || g.quietAt.IsZero() {
		g.quietAt = now
	}
	switch {
	case g.busy:
		g.busy = now.Sub(g.busySince) < minBusy || max(mean, present) > calm*g.lent+rounding
	case mean > g.lent+rounding || now.Sub(g.quietAt) > blip:
		g.busy, g.busySince = true, now
	}
}

func (g *Guard) stepHeadroom(now time.Time, u Usage) Resources {
	cpu := g.lent - g.cpuMargin.pad(now, u.CPU)
	memory := g.lent - g.memoryMargin.pad(now, u.Memory)
	if u.Pressure {
		memory = 0
	}
	memory = g.memory.follow(now, memory)
	if g.busy {
		g.cpu.follow(now, 0)
		return Resources{}
	}
	return g.share(g.cpu.follow(now, cpu), memory)
}

// share returns those fractions of the capacity, or nothing for a negative one.
func (g *Guard) share(cpu, memory float64) Resources {
	return Resources{
		MilliCores: int64(math.Round(max(cpu, 0) * float64(g.capacity.MilliCores))),
		Memory:     int64(math.Round(max(memory, 0) * float64(g.capacity.Memory))),
	}
}

// shedMemory takes containers from the front of running until the rest hold no more
// than limit. It spares those that hold none.
func shedMemory(running []Running, limit int64) (taken []uint64, rest []Running) {
	var held int64
	for _, r := range running {
		held += r.Resources.Memory
	}
	for _, r := range running {
		if n := r.Resources.Memory; held > limit && n > 0 {
			taken, held = append(taken, r.ID), held-n
		} else {
			rest = append(rest, r)
		}
	}
	return taken, rest
}

// shedCores likewise leaves no job more than limit, and then all no more than
// overcommit makes of that.
func (g *Guard) shedCores(running []Running, limit int64) (taken, rest []Running) {
	byJob := map[uint64]int64{}
	for _, r := range running {
		byJob[r.Job] += r.Resources.MilliCores
	}
	var held int64
	over := make([]bool, len(running))
	for i, r := range running {
		if over[i] = byJob[r.Job] > limit; over[i] {
			byJob[r.Job] -= r.Resources.MilliCores
		} else {
			held += r.Resources.MilliCores
		}
	}
	for i, r := range running {
		if !over[i] && held > g.virtual(limit) {
			over[i], held = true, held-r.Resources.MilliCores
		}
		if over[i] && r.Resources.MilliCores > 0 {
			taken = append(taken, r)
		} else {
			rest = append(rest, r)
		}
	}
	return taken, rest
}

func youngestFirst(a, b Running) int {
	return cmp.Or(b.Started.Compare(a.Started), cmp.Compare(b.ID, a.ID))
}

// fraction confines x to the range 0 to 1. NaN becomes 1, the side on which
// the tenant is safe.
func fraction(x float64) float64 {
	if math.IsNaN(x) {
		return 1
	}
	return min(max(x, 0), 1)
}

// A margin learns how far a tenant's use moves from one step to the next.
type margin struct {
	started     bool
	at          time.Time
	use, jitter float64
}

// pad returns use with room for its noise. An idle tenant needs none.
func (m *margin) pad(now time.Time, use float64) float64 {
	if m.started {
		weight := fraction(float64(now.Sub(m.at)) / float64(jitterSpan))
		m.jitter += weight * (math.Abs(use-m.use) - m.jitter)
	}
	m.started, m.at, m.use = true, now, use
	return use + min(minMargin*use+2*m.jitter, maxMargin*use)
}

// A ratchet follows a level down at once, and up only after a wait and slowly,
// so that it rides along the troughs of a noisy one.
type ratchet struct {
	started  bool
	level    float64
	riseFrom time.Time
}

func (r *ratchet) follow(now time.Time, target float64) float64 {
	target = max(target, 0)
	switch {
	case !r.started || target <= r.level:
		*r = ratchet{started: true, level: target, riseFrom: now.Add(hold)}
	case now.After(r.riseFrom):
		r.level = min(target, r.level+recovery*now.Sub(r.riseFrom).Seconds())
		r.riseFrom = now
	}
	return r.level
}
