package calendar

import (
	"cmp"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/fallow/fallow/internal/transcript"
)

// TestTranscripts replays testdata/*.txt. Times are RFC 3339. The commands:
//
//	rule WORD... [zone=] [overlap=]
//	slots TIME COUNT              the next ones
//	reset TIME, resume TIME
//	at TIME [active=]             advance
//	deadline WORD... from=TIME [zone=]
func TestTranscripts(t *testing.T) {
	transcript.Run(t, "testdata/*.txt", func() func(*transcript.Command) { return new(player).play })
}

type player struct {
	rule    *Rule
	overlap Overlap
	cursor  Cursor
}

func (p *player) play(c *transcript.Command) {
	zone, err := time.LoadLocation(c.Options["zone"])
	c.Must(err)
	at := func(s string) time.Time {
		t, err := time.Parse(time.RFC3339, s)
		c.Must(err)
		return t
	}
	switch c.Name {
	case "rule":
		p.overlap = cmp.Or(Overlap(c.Options["overlap"]), Skip)
		if p.rule, err = Parse(strings.Join(c.Args, " "), zone); err != nil {
			c.Say("%v", err)
		}
	case "slots":
		t := at(c.Args[0])
		for range c.Int(c.Args[1]) {
			t = p.rule.Next(t)
			c.Say("%s", Show(t))
		}
	case "reset":
		p.cursor.Reset(p.rule, at(c.Args[0]))
		c.Say("next %s", Show(p.cursor.Next))
	case "resume":
		p.cursor.Resume(p.rule, at(c.Args[0]))
		c.Say("next %s", Show(p.cursor.Next))
	case "at":
		p.advance(c, at(c.Args[0]), c.Int(c.Options["active"]))
	case "deadline":
		if d, err := ParseDeadline(strings.Join(c.Args, " "), zone); err != nil {
			c.Say("%v", err)
		} else {
			c.Say("%s", Show(d.After(at(c.Options["from"]))))
		}
	default:
		c.Unknown()
	}
}

func (p *player) advance(c *transcript.Command, now time.Time, active int) {
	if p.cursor.Idle(p.overlap, now, active) {
		c.Say("idle")
	}
	step := p.cursor.Advance(p.rule, p.overlap, now, active)
	if step.Skipped != "" {
		c.Say("%s", step.Skipped)
	}
	if step.Cancel {
		c.Say("cancel")
	}
	if !step.Fire.IsZero() {
		c.Say("fire %s", Show(step.Fire))
	}
	if n := len(p.cursor.Waiting); n > 0 {
		c.Say("%d waiting", n)
	}
}

func mustParse(t *testing.T, line, zone string) *Rule {
	location, err := time.LoadLocation(zone)
	if err != nil {
		t.Fatal(err)
	}
	r, err := Parse(line, location)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// These zones change at midnight, by half an hour and by two hours, among others.
func TestOneSlotEachDayOfALeapYear(t *testing.T) {
	for _, zone := range []string{"Europe/Berlin", "America/New_York", "America/Havana", "America/Santiago", "Australia/Lord_Howe", "Antarctica/Troll", "Africa/Cairo"} {
		for _, line := range []string{"@daily", "30 0 * * *", "30 1 * * *", "0 2 * * *", "15 2 * * *", "0 3 * * *", "30 23 * * *"} {
			r := mustParse(t, line, zone)
			slot := time.Date(2028, 1, 1, 0, 0, -1, 0, r.zone)
			for day := 1; day <= 366; day++ {
				if slot = r.Next(slot); slot.YearDay() != day {
					t.Fatalf("%s in %s: slot %d is at %v", line, zone, day, slot)
				}
			}
		}
	}
}

func TestLatestAgreesWithNext(t *testing.T) {
	for _, line := range []string{"*/20 * * * *", "7,8 */30 1-3 * * *", "@every 47m"} {
		r := mustParse(t, line, "Europe/Berlin")
		first := r.Next(time.Date(2027, 10, 30, 0, 0, 0, 0, time.UTC))
		for slot := first; slot.Sub(first) < 2*day; slot = r.Next(slot) {
			for _, now := range []time.Time{slot, r.Next(slot).Add(-time.Nanosecond)} {
				if got := r.latest(first, now); !got.Equal(slot) {
					t.Fatalf("%s: the latest slot at %v is %v, want %v", line, now, got, slot)
				}
			}
		}
	}
}

func TestSlotsBehindAJobAreBounded(t *testing.T) {
	r, now := mustParse(t, "@every 1s", "UTC"), time.Unix(1e9, 0)
	var queued, allowed Cursor
	queued.Reset(r, now)
	allowed.Reset(r, now)
	active := 0
	for range 2 * maxTogether {
		now = now.Add(time.Second)
		queued.Advance(r, Queue, now, 1)
		if !allowed.Advance(r, Allow, now, active).Fire.IsZero() {
			active++
		}
	}
	if len(queued.Waiting) != maxWaiting || active != maxTogether {
		t.Errorf("%d slots wait and %d jobs run, want %d and %d", len(queued.Waiting), active, maxWaiting, maxTogether)
	}
}
