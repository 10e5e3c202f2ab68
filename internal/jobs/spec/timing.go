package spec

import (
	"fmt"
	"regexp"
	"slices"
	"time"
	_ "time/tzdata" // a server need not have the zones installed

	"github.com/fallow/fallow/internal/jobs/calendar"
)

var timingKeys = []string{"schedule", "timezone", "overlap", "deadline"}

// Timing says when a job runs. It is zero for one that runs once, and at once.
type Timing struct {
	Zone     *time.Location
	Schedule *calendar.Rule
	Overlap  calendar.Overlap // empty if Schedule is nil

	Deadline     *calendar.Deadline
	DeadlineLine int

	slot time.Time // set by Bind
}

// timing reads those of a job's fields that say when it runs. Its stages are known.
func (p *parser) timing(fields []field) (err error) {
	given := map[string]field{}
	for _, f := range fields {
		if slices.Contains(timingKeys, f.key) {
			given[f.key], p.Zone = f, time.UTC
		}
	}
	if f, ok := given["timezone"]; ok {
		if p.Zone, err = scalar(p, f, parseZone); err != nil {
			return err
		}
	}
	if f, ok := given["schedule"]; ok {
		p.Overlap = calendar.Skip
		if p.Schedule, err = scalar(p, f, func(s string) (*calendar.Rule, error) { return calendar.Parse(s, p.Zone) }); err != nil {
			return err
		}
	}
	if f, ok := given["overlap"]; ok {
		if p.Schedule == nil {
			return p.Errorf(f.line, `the job has "overlap" but no "schedule"`)
		}
		if p.Overlap, err = scalar(p, f, oneOf("policies", calendar.Skip, calendar.Queue, calendar.Replace, calendar.Allow)); err != nil {
			return err
		}
	}
	if f, ok := given["deadline"]; ok {
		p.DeadlineLine = f.line
		if p.Deadline, err = scalar(p, f, func(s string) (*calendar.Deadline, error) { return calendar.ParseDeadline(s, p.Zone) }); err != nil {
			return err
		}
		if p.Schedule != nil && !p.Deadline.Daily() {
			return p.Errorf(f.line, `deadline: a date comes only once; with "schedule", give a time of day such as "06:00"`)
		}
	}
	switch {
	case p.Schedule != nil:
		return p.checkPlaceholders()
	case p.Zone != nil && p.Deadline == nil:
		return p.Errorf(given["timezone"].line, `the job has "timezone" but no "schedule" or "deadline"`)
	}
	return nil
}

// zoneName leaves out such files of a machine's own as localtime.
var zoneName = regexp.MustCompile(`^[A-Z][\w+/-]*$`)

func parseZone(s string) (*time.Location, error) {
	if s != "Local" && zoneName.MatchString(s) {
		if zone, err := time.LoadLocation(s); err == nil {
			return zone, nil
		}
	}
	return nil, fmt.Errorf("%.60q is not a time zone; use an IANA name such as Europe/Berlin, America/New_York or UTC", s)
}
