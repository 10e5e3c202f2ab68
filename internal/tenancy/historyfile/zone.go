package historyfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

func offsetZone(sign, hours, minutes string) (*time.Location, error) {
	if atoi(hours) > 14 || atoi(minutes) > 59 {
		return nil, errors.New("no such offset from UTC")
	}
	seconds := atoi(hours)*3600 + atoi(minutes)*60
	if sign == "-" {
		seconds = -seconds
	}
	return time.FixedZone("", seconds), nil
}

// namedZone resolves an abbreviation, which may be empty. Most stand for
// several zones, so they count only as the winter or summer time of --timezone.
func (p *timeParser) namedZone(name string, year int) (*time.Location, error) {
	switch name {
	case "":
		return p.defaultZone()
	case "z", "utc", "gmt":
		return time.UTC, nil
	}
	if p.zone != nil {
		for _, month := range []time.Month{time.January, time.July} {
			if abbreviation, offset := time.Date(year, month, 1, 0, 0, 0, 0, p.zone).Zone(); strings.EqualFold(abbreviation, name) {
				return time.FixedZone(abbreviation, offset), nil
			}
		}
	}
	return nil, fmt.Errorf("name the zone that %s stands for with --timezone, such as America/Chicago", strings.ToUpper(name))
}

// zoneHint matches a heading that puts its times in some zone other than UTC.
var zoneHint = regexp.MustCompile(`(?i:local|(utc|gmt) ?[+-]0?[1-9])|[(\[]([A-Z]{1,3}[SDE]T|[ECMP]T|[A-Z][a-z]+/[A-Z]\w+)[)\]]`)

// defaultZone returns the zone of times that state none.
func (p *timeParser) defaultZone() (*time.Location, error) {
	if p.zone != nil {
		return p.zone, nil
	}
	if zoneHint.MatchString(p.heading.text) {
		return nil, fmt.Errorf("the heading %q says that it is not in UTC; name the zone with --timezone, such as Europe/Berlin", p.heading.text)
	}
	return time.UTC, nil
}
