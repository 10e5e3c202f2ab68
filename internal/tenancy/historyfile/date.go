package historyfile

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var errDayOrMonth = errors.New("the day or the month could come first; pass --time-format dmy or --time-format mdy")

// A date is all that a written time says apart from the digits of its clock.
// Rows share few of them, so each is worked out once.
type date struct {
	year, month, day int
	half             string // "am", "pm" or empty
	zone             *time.Location
	err              error
}

var compact = regexp.MustCompile(`^((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d\d)(\d\d)(\d\d)?(Z|[+-]\d{4})?)?$`)

// parseDate reads a calendar date with an optional time of day and zone.
func (p *timeParser) parseDate(text string) (int64, error) {
	if strings.IndexByte(text, ':') < 0 {
		if m := compact.FindStringSubmatch(text); m != nil {
			text = fmt.Sprintf("%s-%s-%s %02s:%02s:%02s%s", m[1], m[2], m[3], m[4], m[5], m[6], m[7])
		}
	}
	before, clock, after := cutClock(text)
	d, ok := p.dates[[2]string{before, after}]
	if !ok {
		d = p.readDate(before, after)
		p.dates[[2]string{before, after}] = d
	}
	if d.err != nil {
		return 0, d.err
	}
	hour, minute, second := clock[0], clock[1], clock[2]
	if hour > 24 || minute > 59 || second > 60 || hour == 24 && minute+second > 0 || d.half != "" && hour > 12 {
		return 0, errors.New("no such time of day")
	}
	switch d.half {
	case "am":
		hour %= 12
	case "pm":
		hour = hour%12 + 12
	}
	return time.Date(d.year, time.Month(d.month), d.day, hour, minute, second, 0, d.zone).Unix(), nil
}

// cutClock cuts s around its first h:mm or h:mm:ss, and drops any fraction of a
// second. Without one, all of s comes before midnight.
func cutClock(s string) (before string, clock [3]int, after string) {
	digit := func(i int) bool { return i >= 0 && i < len(s) && isDigit(s[i]) }
	pair := func(i int) int { return int(s[i]-'0')*10 + int(s[i+1]-'0') }
	for i := range len(s) {
		// Three digits before a colon are the end of a year, as in web logs.
		if s[i] != ':' || !digit(i-1) || !digit(i+1) || !digit(i+2) || digit(i+3) || digit(i-2) && digit(i-3) {
			continue
		}
		start, end := i-1, i+3
		clock[0], clock[1] = int(s[start]-'0'), pair(i+1)
		if digit(i - 2) {
			start, clock[0] = i-2, pair(i-2)
		}
		if digit(end+1) && digit(end+2) && !digit(end+3) && s[end] == ':' {
			clock[2] = pair(end + 1)
			end += 3
			if digit(end+1) && (s[end] == '.' || s[end] == ',') {
				for end++; digit(end); {
					end++
				}
			}
		}
		return s[:start], clock, s[end:]
	}
	return s, clock, ""
}

var (
	// What may follow the clock: AM or PM, a zone's name, an offset, a year, and a remark.
	clockSuffix = regexp.MustCompile(`^(?:([ap])\.?m\b\.?)? ?([a-z]{1,5})? ?(?:([+-])(\d\d?):?(\d\d)?)?(?: [a-z]{1,5})??(?: ?(\d{4}))?(?: ?[(\[].*[)\]])?$`)
	dateToken   = regexp.MustCompile(`\d+|[^\d\s,./:_年月日-]+`)
	dateFiller  = regexp.MustCompile(`^(t|at|of|st|nd|rd|th|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?)$`)
)

func (p *timeParser) readDate(before, after string) date {
	plain := func(s string) string { return strings.ToLower(strings.Join(strings.Fields(s), " ")) }
	m := clockSuffix.FindStringSubmatch(plain(after))
	if m == nil {
		return date{err: errNotTime}
	}
	var d date
	if m[1] != "" {
		d.half = m[1] + "m"
	}
	if d.year, d.month, d.day, d.err = p.readDay(plain(before) + " " + m[6]); d.err != nil {
		return d
	}
	if t := time.Date(d.year, time.Month(d.month), d.day, 0, 0, 0, 0, time.UTC); t.Day() != d.day || int(t.Month()) != d.month {
		return date{err: errors.New("no such date")}
	}
	if m[3] != "" {
		d.zone, d.err = offsetZone(m[3], m[4], m[5])
	} else {
		d.zone, d.err = p.namedZone(m[2], d.year)
	}
	return d
}

// readDay reads a date without a time of day. It does not check the ranges.
func (p *timeParser) readDay(s string) (year, month, day int, err error) {
	var numbers []string
	for _, token := range dateToken.FindAllString(s, -1) {
		switch {
		case isDigit(token[0]):
			numbers = append(numbers, token)
		case dateFiller.MatchString(token):
		case month == 0 && monthNamed(token) > 0:
			month = monthNamed(token)
		default:
			return 0, 0, 0, errNotTime
		}
	}
	if month > 0 && len(numbers) == 2 {
		first, last := numbers[0], numbers[1]
		if len(first) == 4 || len(last) != 4 && p.order == "ymd" {
			first, last = last, first
		}
		year, err = fullYear(last)
		return year, month, atoi(first), err
	}
	if month > 0 || len(numbers) != 3 {
		return 0, 0, 0, errNotTime
	}
	if len(numbers[0]) == 4 || p.order == "ymd" {
		year, err = fullYear(numbers[0])
		return year, atoi(numbers[1]), atoi(numbers[2]), err
	}
	if year, err = fullYear(numbers[2]); err != nil {
		return 0, 0, 0, err
	}
	if len(numbers[2]) == 2 && p.order == "" {
		return 0, 0, 0, errors.New("any of its numbers could be the year; pass --time-format dmy, mdy or ymd")
	}
	month, day, err = p.monthAndDay(atoi(numbers[0]), atoi(numbers[1]), strings.Contains(s, "."))
	return year, month, day, err
}

// monthAndDay orders the first two numbers of a date. The first date that can
// be read only one way decides for the whole file, as does one with dots, which
// everywhere start with the day.
func (p *timeParser) monthAndDay(a, b int, dotted bool) (month, day int, err error) {
	if p.order == "" {
		switch {
		case a == b:
			return a, b, nil
		case b > 12:
			p.order = "mdy"
		case a > 12 || dotted:
			p.order = "dmy"
		default:
			return 0, 0, errDayOrMonth
		}
		clear(p.dates) // some were ambiguous
	}
	if month, day = a, b; p.order == "dmy" {
		month, day = b, a
	}
	if month > 12 {
		return 0, 0, fmt.Errorf("there is no month %d, and --time-format or an earlier date set the order to %s", month, p.order)
	}
	return month, day, nil
}

func fullYear(digits string) (int, error) {
	switch n := atoi(digits); len(digits) {
	case 2:
		return 2000 + n, nil
	case 4:
		return n, nil
	}
	return 0, errNotTime
}

// monthNamed returns the month whose English name starts with word, or 0.
func monthNamed(word string) int {
	for m := time.January; m <= time.December; m++ {
		if len(word) >= 3 && strings.HasPrefix(strings.ToLower(m.String()), word) {
			return int(m)
		}
	}
	return 0
}

// atoi reads digits. It gives 0 for none, and the largest int for too many.
func atoi(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
