package forecast

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

var monday = time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)

// replay returns a track of the 15 days before now, sampled every five minutes.
func replay(now time.Time, use func(time.Time) float64) *Track {
	t := NewTrack(nil)
	for at := now.AddDate(0, 0, -15); !at.After(now); at = at.Add(5 * time.Minute) {
		t.Observe(at, use(at))
	}
	return t
}

func spikes(when func(time.Time) bool) func(time.Time) float64 {
	return func(at time.Time) float64 {
		if when(at) {
			return 0.9
		}
		return 0.1
	}
}

func TestRiskRisesBeforeWhatRecurs(t *testing.T) {
	for name, c := range map[string]struct {
		when          func(time.Time) bool
		before, other time.Duration // since monday
	}{
		"hourly": {func(at time.Time) bool { return at.Minute() == 0 }, 55 * time.Minute, 25 * time.Minute},
		"daily":  {func(at time.Time) bool { return at.Hour() == 9 }, 8*time.Hour + 55*time.Minute, 20 * time.Hour},
		"weekly": {
			func(at time.Time) bool { return at.Weekday() == time.Tuesday && at.Hour() == 9 },
			32*time.Hour + 55*time.Minute, 56*time.Hour + 55*time.Minute,
		},
	} {
		h := HorizonOf(15 * time.Minute)
		before, other := replay(monday.Add(c.before), spikes(c.when)).Risk(0.5, h), replay(monday.Add(c.other), spikes(c.when)).Risk(0.5, h)
		if before < 1.5*other {
			t.Errorf("%s: the risk is %.3f just before a spike and %.3f at another time", name, before, other)
		}
	}
}

func TestRiskFollowsTheLastHours(t *testing.T) {
	restless := func(from time.Duration) func(time.Time) float64 {
		return spikes(func(at time.Time) bool {
			ago := monday.Sub(at)
			return ago > from && ago < from+2*time.Hour && at.Minute()%15 == 0
		})
	}
	if fresh, old := replay(monday, restless(20*time.Minute)).Risk(0.5, 1), replay(monday, restless(80*time.Hour)).Risk(0.5, 1); fresh < 5*old {
		t.Errorf("the risk is %.4f after spikes in the last hours and %.4f after some days ago", fresh, old)
	}
}

func TestRiskOfMemorylessSpikesIsTheirChance(t *testing.T) {
	const chance = 0.03 // in each slot
	var sum float64
	for seed := range uint64(50) {
		track, rng := NewTrack(nil), rand.New(rand.NewPCG(seed, 0))
		for at := monday.AddDate(0, 0, -15); at.Before(monday); at = at.Add(tenancy.Step) {
			track.Observe(at, spikes(func(time.Time) bool { return rng.Float64() < chance && monday.Sub(at) > 3*tenancy.Step })(at))
		}
		sum += track.Risk(0.5, 2)
		for h := range Horizon(Horizons - 1) {
			if track.Risk(0.5, h) > track.Risk(0.5, h+1) || track.Risk(0.5, h) <= track.Risk(0.95, h) {
				t.Fatalf("seed %d: the risk does not rise with the horizon and fall with the limit", seed)
			}
		}
	}
	if got, want := sum/50, 1-math.Pow(1-chance, 8); math.Abs(got-want) > 0.2*want {
		t.Errorf("the risk within 16 minutes is %.3f on average, want about %.3f", got, want)
	}
}

func TestNoHistoryIsNoAlarm(t *testing.T) {
	track := NewTrack(nil)
	track.Observe(monday, 0.2)
	if risk := track.Risk(0.3, Horizons-1); risk <= 0 || risk > unseen {
		t.Errorf("the risk is %v", risk)
	}
}

func TestFillKeepsWhatWasSeen(t *testing.T) {
	tenant := replay(monday, func(time.Time) float64 { return 0.8 })
	node := NewTrack(nil)
	node.Observe(monday.Add(-4*time.Minute), 0.3)
	node.Observe(monday, 0.2)
	node.Fill(tenant)
	if near, far := node.Peak(4*time.Minute), node.Peak(time.Hour); near != 0.3 || far != 0.8 {
		t.Errorf("the peaks are %v and %v", near, far)
	}
	// What was in the ring three weeks ago does not come round again.
	node.Observe(monday.Add(time.Duration(kept)*tenancy.Step), 0.1)
	if peak := node.Peak(time.Hour); peak != 0.1 {
		t.Errorf("after a long absence the peak is %v", peak)
	}
}
