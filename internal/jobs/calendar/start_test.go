package calendar

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

// evening is 18:00 on a Friday.
var evening = time.Date(2027, 1, 15, 18, 0, 0, 0, time.UTC)

func tenant(cores float64, known time.Duration, use func(time.Time) float64) Tenant {
	past := forecast.NewTrack(nil)
	for at := evening.Add(-known); !at.After(evening); at = at.Add(tenancy.Step) {
		past.Observe(at, use(at))
	}
	return Tenant{Past: past, Cores: cores, Reserved: cores / 10}
}

// quietAround is busy but for the two hours around an hour of the day.
func quietAround(hour int) func(time.Time) float64 {
	return func(t time.Time) float64 {
		if t.Hour() == hour-1 || t.Hour() == hour {
			return 0.1
		}
		return 0.7
	}
}

func TestChooseStart(t *testing.T) {
	const week, h = 7 * day, time.Hour
	night := tenant(100, week, quietAround(2))
	weekend := tenant(100, 3*week, func(t time.Time) float64 {
		if t.Weekday() == time.Sunday {
			return 0.1
		}
		return 0.7
	})
	for _, c := range []struct {
		name           string
		window, length time.Duration
		tenants        []Tenant
		from, to       time.Duration // the start, after evening
		why            string
	}{
		{"the trough", 12 * h, 2 * h, []Tenant{night}, 7*h - 4*time.Minute, 7 * h, "against 20.0 now; its last run took 2h, and the margin is 2h"},
		{"a short job, early in it", 12 * h, time.Minute, []Tenant{night}, 7 * h, 7 * h, "80.0 cores are expected to be spare then"},
		{"no last run", 12 * h, 0, []Tenant{night}, 7 * h, 7 * h, "assumed to take 1h"},
		{"the larger tenant", 12 * h, h, []Tenant{night, tenant(300, week, quietAround(22)), {Cores: 900}}, 3 * h, 3 * h, "260.0 cores"},
		{"as near as the margin allows", 10 * h, 2 * h, []Tenant{night}, 6*h - 2*time.Minute, 6 * h, "expected to be spare then"},
		{"a trough beyond the margin", 8 * h, h, []Tenant{night}, 0, 0, "no later start"},
		{"a quiet weekday", 4 * day, h, []Tenant{weekend}, 30*h - 2*time.Minute, 30 * h, "expected to be spare then"},
		{"a constant tenant", 12 * h, h, []Tenant{tenant(100, week, func(time.Time) float64 { return 0.3 })}, 0, 0, "no later start"},
		{"never any room", 12 * h, h, []Tenant{tenant(100, week, func(time.Time) float64 { return 1 })}, 0, 0, "no later start"},
		{"no slack", 4 * h, 2 * h, []Tenant{night}, 0, 0, "no time to wait"},
		{"a deadline that has passed", -h, h, []Tenant{night}, 0, 0, "no time to wait"},
		{"no nodes", 12 * h, h, nil, 0, 0, "no tenant has history"},
		{"an hour of history", 2 * day, h, []Tenant{tenant(100, h, quietAround(2))}, 0, 0, "no tenant has history"},
	} {
		start, why := ChooseStart(evening, evening.Add(c.window), c.length, c.tenants)
		if wait := start.Sub(evening); wait < c.from || wait > c.to || !strings.Contains(why, c.why) {
			t.Errorf("%s: waits %v, since %s; want %v to %v, and %q", c.name, wait, why, c.from, c.to, c.why)
		}
	}
}

// Asking again and again must neither put a job off nor lose its nerve.
func TestChoiceStandsAsTimePasses(t *testing.T) {
	wave := []Tenant{tenant(100, 7*day, func(t time.Time) float64 {
		return 0.45 - 0.35*math.Cos(2*math.Pi*float64(t.Unix()%86400-3*3600)/86400) // least at 03:00
	})}
	for window := 3 * time.Hour; window < 20*time.Hour; window += 97 * time.Minute {
		deadline, now := evening.Add(window), evening.Add(13*time.Second)
		first, _ := ChooseStart(now, deadline, time.Hour, wave)
		for start := first; start.After(now); start, _ = ChooseStart(now, deadline, time.Hour, wave) {
			if now = now.Add(5 * time.Minute); now.After(start) {
				now = start
			}
		}
		if now.Sub(first).Abs() > 2*tenancy.Step || deadline.Sub(now) < 2*time.Hour || !now.After(evening.Add(time.Minute)) {
			t.Errorf("with the deadline %v it first chose %v, and started at %v", deadline, first, now)
		}
	}
}
