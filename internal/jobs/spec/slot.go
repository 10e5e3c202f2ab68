package spec

import (
	"regexp"
	"strconv"
	"time"
)

// slotsCompared is how far Warning looks for two slots with the same output.
const slotsCompared = 100

var (
	// A placeholder may go back some days, as in %-1F.
	placeholder = regexp.MustCompile(`%(-\d{1,3})?([%A-Za-z])`)
	// layouts are the placeholders, named as by strftime, in the time package's terms.
	layouts = map[string]string{"Y": "2006", "m": "01", "d": "02", "H": "15", "M": "04", "S": "05", "F": time.DateOnly, "z": "-0700", "%": "%"}
)

func (p *parser) checkPlaceholders() error {
	for _, s := range p.Stages {
		for _, path := range append([]Input{{s.Output, s.OutputLine}}, s.Inputs...) {
			if err := p.checkPath(path); err != nil {
				return err
			}
		}
	}
	return nil
}

func (j *Job) checkPath(path Input) error {
	for _, found := range placeholder.FindAllStringSubmatch(path.Pattern, -1) {
		if layouts[found[2]] == "" {
			return j.Errorf(path.Line, "%s in %s is unknown; a schedule's paths may have %s", found[0], path.Pattern, "%F (the date), %Y, %m, %d, %H, %M, %S, %z, and %% for %")
		}
	}
	return nil
}

func (j *Job) expand(path string, slot time.Time) string {
	slot = slot.In(time.FixedZone(slot.In(j.Zone).Zone())) // where every day has every hour
	return placeholder.ReplaceAllStringFunc(path, func(found string) string {
		parts := placeholder.FindStringSubmatch(found)
		days, _ := strconv.Atoi(parts[1])
		return slot.AddDate(0, 0, days).Format(layouts[parts[2]])
	})
}

// Bind turns a job that has a schedule into the job of one slot.
func (j *Job) Bind(slot time.Time) {
	j.slot = slot
	if j.Env == nil {
		j.Env = map[string]string{}
	}
	j.Env["FALLOW_SCHEDULED"] = slot.In(j.Zone).Format(time.RFC3339)
	for i := range j.Stages {
		s := &j.Stages[i]
		s.Output = j.expand(s.Output, slot)
		for n, in := range s.Inputs {
			s.Inputs[n].Pattern = j.expand(in.Pattern, slot)
		}
	}
}

// Warning says so if a slot from first on would find its output taken by an earlier
// one. That is no error, since something else may move each output away.
func (j *Job) Warning(first time.Time) string {
	slots := []time.Time{first}
	for next := j.Schedule.Next(first); !next.IsZero() && len(slots) < slotsCompared; next = j.Schedule.Next(next) {
		slots = append(slots, next)
	}
	for _, s := range j.Stages {
		if s.Output == "" || s.Overwrite {
			continue
		}
		seen := map[string]bool{}
		for _, slot := range slots {
			output := j.expand(s.Output, slot)
			if seen[output] {
				return j.Errorf(s.OutputLine, "several slots write %.200s, and all but the first will fail while it exists; add `overwrite: true`, or the slot's time, as in %s",
					output, "/out/%F-%H%M%S").Error()
			}
			seen[output] = true
		}
	}
	return ""
}
