package sqlvalue

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// timestamp has the years that the time package does not parse: before 1 and after 9999.
var timestamp = regexp.MustCompile(`^(\d{4,7})(-\d\d-\d\d)( \(BC\))?( \d\d:\d\d:\d\d(?:\.\d+)?)?([-+][\d:]+)?$`)

// parseTime takes a date or a timestamp without a zone to be in UTC.
func parseTime(text string) (time.Time, error) {
	m := timestamp.FindStringSubmatch(text)
	if m == nil {
		return time.Time{}, errors.New("it is no finite date or timestamp")
	}
	year, _ := strconv.Atoi(m[1])
	if m[3] != "" {
		year = 1 - year
	}
	const leapYear, zone = "2000", "-07:00:00"
	layout := time.DateOnly
	if m[4] != "" {
		layout = time.DateTime
	}
	t, err := time.ParseInLocation(layout+zone[:min(len(m[5]), len(zone))], leapYear+m[2]+m[4]+m[5], time.UTC)
	return t.AddDate(year-2000, 0, 0), err
}

var interval = regexp.MustCompile(`^(?:(-?\d+) days? ?)?(-?\d+:\d\d:\d\d(?:\.\d+)?)?$`)

// parseInterval takes a day to be 24 hours.
func parseInterval(text string) (d time.Duration, err error) {
	m := interval.FindStringSubmatch(text)
	if m == nil || text == "" {
		return 0, errors.New("it is no interval of days and hours; months have no fixed length")
	}
	if m[2] != "" {
		d, err = time.ParseDuration(strings.Replace(strings.Replace(m[2], ":", "h", 1), ":", "m", 1) + "s")
	}
	const day = 24 * time.Hour
	days, _ := strconv.ParseInt(m[1], 10, 64)
	whole := time.Duration(days) * day
	if sum := whole + d; err == nil && int64(whole/day) == days && (sum >= whole) == (d >= 0) {
		return sum, nil
	}
	return 0, strconv.ErrRange
}
