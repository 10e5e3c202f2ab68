// Package calendar decides when jobs run: the slots of a schedule, which of them
// fire, and when a job with a deadline starts. It is pure: the caller brings the
// clock and the time zone.
package calendar

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

const (
	maxLine   = 500 // bytes
	maxPeriod = 366 * day
	day       = 24 * time.Hour
	allHours  = 1<<24 - 1
)

var parser = cron.NewParser(cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor)

// A Rule is a cron line in a time zone. The times that it names are its slots.
type Rule struct {
	line   string
	zone   *time.Location
	period time.Duration      // for @every
	fields *cron.SpecSchedule // otherwise; it reads a time in that time's own zone
}

// Parse reads five cron fields, six with seconds first, or a descriptor.
func Parse(line string, zone *time.Location) (*Rule, error) {
	words := strings.Fields(line)
	r := &Rule{line: strings.Join(words, " "), zone: zone}
	switch {
	case len(line) > maxLine:
		return nil, fmt.Errorf("%.40q... is longer than %d bytes", line, maxLine)
	case strings.HasPrefix(r.line, "TZ=") || strings.HasPrefix(r.line, "CRON_TZ="):
		return nil, errors.New(`give the time zone under the key "timezone"`)
	case len(words) > 0 && words[0] == "@every":
		var err error
		// The library would round silently.
		if r.period, err = time.ParseDuration(strings.Join(words[1:], "")); err != nil || r.period <= 0 || r.period > maxPeriod || r.period%time.Second != 0 {
			return nil, fmt.Errorf("%q needs whole seconds from 1s to %dh, as in @every 90s or @every 1h30m", line, maxPeriod/time.Hour)
		}
		return r, nil
	case !strings.HasPrefix(r.line, "@") && len(words) != 5 && len(words) != 6:
		return nil, fmt.Errorf(`%q is not a cron line: it needs five fields (minute, hour, day, month, weekday), as in "30 2 * * *", or a word such as @daily`, line)
	}
	last := &words[len(words)-1]
	*last = sundayAsZero(*last)
	parsed, err := parser.Parse(strings.Join(words, " "))
	if err != nil {
		cause := err.Error()
		if strings.HasPrefix(cause, "failed to parse int") {
			cause = "its fields may hold only numbers, names such as mon or jan, and * , - / between them"
		}
		return nil, fmt.Errorf("%q is not a cron line: %s", line, cause)
	}
	r.fields = parsed.(*cron.SpecSchedule)
	// The library takes "," for an empty list, and then searches second by second. It
	// looks five years ahead, which from here include every date.
	if f := r.fields; min(f.Second, f.Minute, f.Hour) == 0 || f.Next(time.Unix(0, 0).UTC()).IsZero() {
		return nil, fmt.Errorf("%q never fires: there is no such date and time", line)
	}
	return r, nil
}

var toSeven = regexp.MustCompile(`^[0-6]-7$`)

// sundayAsZero respells the weekday 7, which crontabs allow and the library does not.
func sundayAsZero(weekdays string) string {
	items := strings.Split(weekdays, ",")
	for i, item := range items {
		if item == "7" {
			items[i] = "0"
		} else if toSeven.MatchString(item) {
			items[i] = item[:2] + "6,0"
		}
	}
	return strings.Join(items, ",")
}

func (r *Rule) String() string { return r.line }

// Next returns the first slot after t, or zero if there is none within five years.
// An @every rule counts from t.
//
// Left to itself the library drops a slot in an hour that daylight saving skips, and
// gives one in a repeated hour twice. That is right only for a rule that names every
// hour. Others are matched against the wall clock, whose readings each come once.
func (r *Rule) Next(t time.Time) time.Time {
	switch t = t.In(r.zone); {
	case r.period > 0:
		return t.Truncate(time.Second).Add(r.period)
	case r.fields.Hour&allHours == allHours:
		return r.fields.Next(t)
	}
	for wall := t.UTC().Add(offset(t, r.zone)); ; {
		if wall = r.fields.Next(wall); wall.IsZero() {
			return wall
		}
		if slot := reached(wall, r.zone); slot.After(t) {
			return slot
		}
	}
}

// latest returns the last slot up to now, given a slot that is not after now. It
// bisects, since there may be millions between them.
func (r *Rule) latest(slot, now time.Time) time.Time {
	if r.period > 0 {
		return slot.Add(now.Sub(slot).Truncate(r.period))
	}
	for end := now; end.Sub(slot) >= time.Second; {
		middle := slot.Add(end.Sub(slot) / 2)
		if next := r.Next(middle); next.IsZero() || next.After(now) {
			end = middle
		} else {
			slot = next
		}
	}
	return slot
}

// reached returns when the clocks of zone first show wall, a reading given as if in
// UTC, or jump past it.
func reached(wall time.Time, zone *time.Location) time.Time {
	before, after := offset(wall.Add(-day), zone), offset(wall.Add(day), zone)
	for _, o := range []time.Duration{before, after} {
		if t := wall.Add(-o); offset(t, zone) == o {
			return t.In(zone)
		}
	}
	jump, _ := wall.Add(-before).In(zone).ZoneBounds()
	return jump
}

func offset(t time.Time, zone *time.Location) time.Duration {
	_, seconds := t.In(zone).Zone()
	return time.Duration(seconds) * time.Second
}
