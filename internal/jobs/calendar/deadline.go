package calendar

import (
	"fmt"
	"strings"
	"time"
)

// A Deadline is a time of day, or one moment.
type Deadline struct {
	daily *Rule
	once  time.Time
}

// ParseDeadline reads a time of day or a date and time. It is in zone unless it
// has an offset of its own.
func ParseDeadline(s string, zone *time.Location) (*Deadline, error) {
	dated := strings.Replace(s, "T", " ", 1)
	for _, clock := range []string{"15:04", time.TimeOnly} {
		if t, err := time.Parse(clock, s); err == nil {
			daily, err := Parse(t.Format("5 4 15 * * *"), zone)
			return &Deadline{daily: daily}, err
		}
		if wall, err := time.Parse(time.DateOnly+" "+clock, dated); err == nil {
			return &Deadline{once: reached(wall, zone)}, nil
		}
		if t, err := time.Parse(time.DateOnly+" "+clock+"Z07:00", dated); err == nil {
			return &Deadline{once: t.In(zone)}, nil
		}
	}
	return nil, fmt.Errorf(`%.40q is neither a time of day such as "06:00" nor a date and time such as "2030-01-31 06:00"`, s)
}

// Daily reports whether d is a time of day.
func (d *Deadline) Daily() bool { return d.daily != nil }

// After returns the deadline of a job whose window opens at t.
func (d *Deadline) After(t time.Time) time.Time {
	if d.Daily() {
		return d.daily.Next(t)
	}
	return d.once
}
