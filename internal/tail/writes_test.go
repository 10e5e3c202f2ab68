package tail

import (
	"testing"
	"time"
)

var (
	pipeline = []string{"a", "b", "c"}
	epoch    = time.Unix(0, 0)
)

func (w *Writes) segment(frames int, now time.Time, took ...time.Duration) {
	for range frames {
		for i, node := range pipeline {
			w.Observe(node, took[i])
		}
	}
	w.Check(pipeline, now)
}

func TestCheck(t *testing.T) {
	for name, c := range map[string]struct {
		frames int
		took   []time.Duration
		slow   string
	}{
		"one slow":        {100, []time.Duration{5 * ms, 16 * ms, 6 * ms}, "b"},
		"not slow enough": {100, []time.Duration{5 * ms, 15 * ms, 6 * ms}, ""},
		"too few samples": {99, []time.Duration{5 * ms, 100 * ms, 6 * ms}, ""},
		"all slow":        {100, []time.Duration{100 * ms, 200 * ms, 100 * ms}, ""},
		"noise":           {100, []time.Duration{ms, 9 * ms, ms}, ""},
	} {
		var w Writes
		if w.segment(c.frames, epoch, c.took...); w.Avoid(nil, epoch) != c.slow {
			t.Errorf("%s: avoids %q, want %q", name, w.Avoid(nil, epoch), c.slow)
		}
	}
}

func TestSlowNodeGetsAnotherChance(t *testing.T) {
	var w Writes
	w.segment(100, epoch, ms, 50*ms, ms)
	now := epoch.Add(firstPenalty)
	if w.Avoid(nil, now) != "" {
		t.Error("the penalty did not end")
	}
	w.segment(relapseSamples, now, ms, 50*ms, ms)
	if now = now.Add(2 * firstPenalty); w.Avoid(nil, now.Add(-1)) != "b" {
		t.Error("a relapse did not double the penalty")
	}
	w.segment(relapseSamples, now, ms, ms, ms)
	if w.segment(relapseSamples, now, ms, 50*ms, ms); w.Avoid(nil, now) != "" {
		t.Error("a node that had recovered was judged on few samples")
	}
}

func TestFewLateFramesAreForgiven(t *testing.T) {
	var w Writes
	w.segment(90, epoch, 5*ms, 5*ms, 5*ms)
	if w.segment(10, epoch, 5*ms, 30*ms, 5*ms); w.Avoid(nil, epoch) != "" {
		t.Error("a node that is 1.5 times slower on average is avoided")
	}
}

func TestAvoidPrefersTheWritersOwnNodes(t *testing.T) {
	var w Writes
	w.segment(100, epoch, ms, 20*ms, 30*ms)
	if own, other := w.Avoid([]string{"b"}, epoch), w.Avoid(nil, epoch); own != "b" || other != "c" {
		t.Errorf("avoids %q and %q, want b and c", own, other)
	}
	if w.Stuck("z", epoch); w.Avoid(pipeline, epoch) != "z" {
		t.Error("a slow node would be swapped for a stuck one")
	}
}

func TestRebuild(t *testing.T) {
	var w Writes
	w.segment(100, epoch, 10*ms, 50*ms, 5*ms)
	for _, c := range []struct {
		committed, remaining float64
		tries                int
		source               string
		timeout              time.Duration
	}{
		{400, 51, 0, "c", 6 * time.Second},
		{400, 50, 0, "", 0}, // 2 s of copying saves 2 s
		{400, 112, 1, "a", 24 * time.Second},
		{4, 500, 4, "c", 5 * time.Second},
		{4, 500, 5, "", 0},
		{0, 500, 0, "", 0},
	} {
		if source, timeout := w.Rebuild(Block{pipeline, c.committed, c.remaining}, "b", c.tries); source != c.source || timeout != c.timeout {
			t.Errorf("%+v: got %q and %v", c, source, timeout)
		}
	}
}

func TestWatch(t *testing.T) {
	const silent = -1
	for name, c := range map[string]struct {
		busy  []time.Duration
		last  Watched
		stuck int
	}{
		"well":                {[]time.Duration{ms, 900 * ms, ms}, Watched{}, -1},
		"frozen in between":   {[]time.Duration{ms, silent, silent}, Watched{}, 1},
		"finished":            {[]time.Duration{ms, ms, silent}, Watched{Done: true}, -1},
		"stuck disk":          {[]time.Duration{ms, ms, 2000 * ms}, Watched{}, 2},
		"all slow":            {[]time.Duration{3000 * ms, 2000 * ms, 5000 * ms}, Watched{}, -1},
		"rebuilding":          {[]time.Duration{ms, ms, 2000 * ms}, Watched{Grace: 3000 * ms}, -1},
		"rebuilding too long": {[]time.Duration{ms, ms, 4000 * ms}, Watched{Grace: 3000 * ms}, 2},
	} {
		w, stuck := Watch{{}, {}, c.last}, -1
		for range frozenPulses + 1 {
			for i, busy := range c.busy {
				if busy != silent {
					w[i].Heard(busy)
				}
			}
			stuck = w.Tick()
		}
		if stuck != c.stuck {
			t.Errorf("%s: blames %d, want %d", name, stuck, c.stuck)
		}
	}
}
