package tenancy

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/transcript"
)

// TestGuardTranscripts replays testdata/reserve. The commands:
//
//	node CORES GIB RESERVE [overcommit=]
//	start ID CORES GIB [job=] [closing=SECONDS]
//	admit CORES GIB [job=]
//	tenant CPU MEMORY STEPS    one step every 500 ms
func TestGuardTranscripts(t *testing.T) {
	transcript.Run(t, "testdata/reserve/*.txt", func() func(*transcript.Command) { return new(player).play })
}

type player struct {
	guard    *Guard
	running  []Running
	elapsed  time.Duration
	headroom Resources
}

func (p *player) play(c *transcript.Command) {
	arg := func(i int) float64 { return c.Float(c.Args[i]) }
	size := func(i int) Resources { return Resources{int64(arg(i) * 1000), int64(arg(i+1) * (1 << 30))} }
	switch job := uint64(c.Int(c.Options["job"])); c.Name {
	case "node":
		*p = player{guard: NewGuard(size(0), arg(2))}
		p.guard.Overcommit = float64(c.Int(c.Options["overcommit"]))
	case "start":
		p.running = append(p.running, Running{uint64(arg(0)), size(1), time.Time{}.Add(p.elapsed), job, time.Duration(c.Int(c.Options["closing"])) * time.Second})
	case "admit":
		c.Say("%t", p.guard.Admits(Running{Resources: size(0), Job: job}, p.running, p.headroom))
	case "tenant":
		for range int(arg(2)) {
			v := p.guard.Step(time.Time{}.Add(p.elapsed), Usage{CPU: arg(0), Memory: arg(1)}, p.running)
			p.running = slices.DeleteFunc(p.running, func(r Running) bool { return slices.Contains(v.Evict, r.ID) })
			c.Say("%4.1fs %s", p.elapsed.Seconds(), describe(v))
			p.elapsed, p.headroom = p.elapsed+500*time.Millisecond, v.Headroom
		}
	default:
		c.Unknown()
	}
}

func describe(v Verdict) string {
	s := fmt.Sprintf("headroom %.3f cores %.2f GiB", float64(v.Headroom.MilliCores)/1000, float64(v.Headroom.Memory)/(1<<30))
	if v.Busy {
		s += ", busy"
	}
	if len(v.Throttle) > 0 {
		s += fmt.Sprint(", throttle ", v.Throttle)
	}
	if len(v.Close) > 0 {
		s += fmt.Sprint(", close ", v.Close, " within ", v.Quota, " millicores")
	}
	if len(v.Evict) > 0 {
		s += fmt.Sprint(", evict ", v.Evict)
	}
	if v.Reason != "" {
		s += ": " + v.Reason
	}
	return s
}

// greedyNode admits one-core containers whenever its guard lets it.
type greedyNode struct {
	guard   *Guard
	now     time.Time
	running []Running
	next    uint64
}

var oneCore = Resources{1000, 1 << 30}

func (n *greedyNode) step(u Usage) Verdict {
	n.now = n.now.Add(250 * time.Millisecond)
	v := n.guard.Step(n.now, u, n.running)
	n.running = slices.DeleteFunc(n.running, func(r Running) bool { return slices.Contains(v.Evict, r.ID) })
	for n.held(nil).Add(oneCore).Within(v.Headroom) {
		n.next++
		n.running = append(n.running, Running{ID: n.next, Resources: oneCore, Started: n.now})
	}
	return v
}

func (n *greedyNode) held(except []uint64) (sum Resources) {
	for _, r := range n.running {
		if !slices.Contains(except, r.ID) {
			sum = sum.Add(r.Resources)
		}
	}
	return sum
}

func TestGuardKeepsTheReserveFree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		unit := rapid.Float64Range(0, 1)
		reserve := unit.Draw(t, "reserve")
		n := greedyNode{guard: NewGuard(Resources{12000, 16 << 30}, reserve)}
		for range 40 {
			u := Usage{CPU: unit.Draw(t, "cpu"), Memory: unit.Draw(t, "memory")}
			v := n.step(u)
			line := Resources{int64(max(1-reserve-u.CPU, 0)*12000) + 1, int64(max(1-reserve-u.Memory, 0)*(16<<30)) + 1}
			active := Resources{n.held(v.Throttle).MilliCores, n.held(nil).Memory}
			if !active.Within(line) || !v.Headroom.Within(line) || v.Quota > line.MilliCores || v.Quota < active.MilliCores || !(Resources{}).Within(v.Headroom) {
				t.Fatalf("containers hold %v and the verdict is %+v, with the line at %v", active, v, line)
			}
		}
	})
}

func TestGuardDoesNotChaseNoise(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for mean := 0.1; mean < 0.5; mean += 0.01 {
		n := greedyNode{guard: NewGuard(Resources{12000, 64 << 30}, 1.0/3)}
		evictions := 0
		for range 2400 { // ten minutes
			evictions += len(n.step(Usage{CPU: mean * (0.8 + 0.4*random.Float64())}).Evict)
		}
		// The first containers are admitted before any noise has been seen.
		if evictions > 2 || n.next == 0 {
			t.Errorf("at a use of %.2f ± 20%%: %d evictions of %d admitted", mean, evictions, n.next)
		}
	}
}

func TestGuardRidesOutASwing(t *testing.T) {
	n := greedyNode{guard: NewGuard(Resources{4000, 16 << 30}, 0.25), now: time.Unix(0, 0)}
	quiet, surge := Usage{}, Usage{Swing: 1}
	before := n.step(quiet)
	if v := n.step(surge); len(v.Throttle) != 3 || v.Quota != 0 || v.Headroom.MilliCores != 0 || v.Busy {
		t.Errorf("as the swing begins: %+v", v)
	}
	if v := n.step(quiet); len(v.Throttle)+len(v.Evict) > 0 || v.Headroom != before.Headroom || v.Quota != 3000 {
		t.Errorf("after the swing: %+v; before it: %+v", v, before)
	}

	var busy []bool
	for _, u := range []Usage{surge, surge, quiet, surge, quiet, quiet} {
		busy = append(busy, n.step(u).Busy)
	}
	if want := []bool{false, true, true, true, true, false}; !slices.Equal(busy, want) {
		t.Errorf("under a longer one, busy is %v; want %v", busy, want)
	}
}

func TestGuardEvictsOneAtATimeUnderPressure(t *testing.T) {
	n := greedyNode{guard: NewGuard(Resources{4000, 16 << 30}, 0.25), now: time.Unix(0, 0)}
	n.step(Usage{})
	for i, want := range [][]uint64{{3}, nil, {2}, nil} {
		v := n.step(Usage{Pressure: true})
		if !slices.Equal(v.Evict, want) || v.Headroom.Memory != 0 || want != nil && !strings.Contains(v.Reason, "want of memory") {
			t.Errorf("step %d: %+v; want %v evicted", i, v, want)
		}
	}
}
