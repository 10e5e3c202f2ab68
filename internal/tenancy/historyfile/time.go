package historyfile

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// perSecond holds the --time-format values that count from the Unix epoch.
var perSecond = map[string]int64{"unix": 1, "unix-ms": 1e3, "unix-us": 1e6, "unix-ns": 1e9}

const (
	// A number is taken for the unit that puts it between 1990 and 2286. The
	// range spans less than a factor of 1000, so at most one unit does.
	minUnix = 631_152_000
	maxUnix = 9_999_999_999

	// A spreadsheet counts days from 30 December 1899; these are 1990 and 2100.
	minSerial = 32_874
	maxSerial = 73_051
)

var errNotTime = errors.New("not a time; write Unix seconds, or a date like 2024-01-31T09:00:00Z")

// A timeParser turns the times of one file into Unix seconds.
type timeParser struct {
	format  string         // "excel", a key of perSecond, or empty
	order   string         // "dmy", "mdy", "ymd", or empty until a date shows it
	zone    *time.Location // nil if not given
	heading heading

	dates map[[2]string]date // by the text before and after the time of day

	// The first line with a number that could be a spreadsheet's date, and
	// whether another number could not.
	serialLine int
	notSerial  bool
}

func newTimeParser(format, zone string) (*timeParser, error) {
	p := &timeParser{dates: map[[2]string]date{}}
	switch f := strings.ToLower(format); {
	case f == "dmy" || f == "mdy" || f == "ymd":
		p.order = f
	case f == "" || f == "excel" || perSecond[f] > 0:
		p.format = f
	default:
		return nil, fmt.Errorf("--time-format %q is not one of dmy, mdy, ymd, unix, unix-ms, unix-us, unix-ns and excel", format)
	}
	if zone != "" {
		var err error
		if p.zone, err = time.LoadLocation(zone); err != nil {
			return nil, fmt.Errorf("--timezone %q is not a zone such as UTC or Europe/Berlin: %w", zone, err)
		}
	}
	return p, nil
}

func (p *timeParser) parse(text string, line int) (t int64, err error) {
	if text == "" {
		return 0, errors.New("the time is empty; if the row holds units or a note, start it with #")
	}
	if whole, fraction, ok := splitNumber(text); ok {
		t, err = p.parseCount(whole, fraction, line)
	} else if roundedOff.MatchString(text) {
		err = errors.New("a spreadsheet has rounded its last digits away; export the column as whole numbers")
	} else {
		t, err = p.parseDate(text)
	}
	if err != nil {
		return 0, fmt.Errorf("time %.40q: %w", text, err)
	}
	return t, nil
}

var (
	roundedOff = regexp.MustCompile(`^\d([.,]\d{1,6})?E\+\d+$`)
	grouped    = regexp.MustCompile(`^(\d{1,3}(?:[,.' \x{a0}\x{202f}’]\d{3}){3,})([.,]\d{1,2})?$`)
)

// splitNumber reads a time that is written as a number.
func splitNumber(s string) (whole int64, fraction float64, ok bool) {
	if strings.IndexByte(s, ':') >= 0 || strings.IndexByte(s, '/') >= 0 {
		return 0, 0, false
	}
	if n, err := strconv.ParseInt(s, 10, 64); err == nil {
		return n, 0, true
	}
	if v, ok := parseNumber(s); ok && math.Abs(v) < math.MaxInt64 {
		w, f := math.Modf(v)
		return int64(w), f, !strings.Contains(s, "E") || !roundedOff.MatchString(s)
	}
	if m := grouped.FindStringSubmatch(s); m != nil {
		n, err := strconv.ParseInt(squash(m[1]), 10, 64)
		return n, 0, err == nil
	}
	return 0, 0, false
}

func (p *timeParser) parseCount(n int64, fraction float64, line int) (int64, error) {
	switch {
	case n < 0:
		return 0, errNotTime
	case p.format == "excel" && n <= maxSerial:
		zone, err := p.defaultZone()
		if err != nil {
			return 0, err
		}
		return time.Date(1899, 12, 30+int(n), 0, 0, int(math.Round(fraction*86400)), 0, zone).Unix(), nil
	case p.format != "":
		if unit := perSecond[p.format]; unit > 0 && n/unit <= maxUnix {
			return n / unit, nil
		}
		return 0, fmt.Errorf("too large for --time-format %s", p.format)
	}
	// The size of the number outranks the heading, which is sometimes wrong.
	for t := n; t >= minUnix; t /= 1000 {
		if t <= maxUnix {
			p.notSerial = true
			return t, nil
		}
	}
	if digits := strconv.FormatInt(n, 10); compact.MatchString(digits) {
		if t, err := p.parseDate(digits); err == nil {
			return t, nil
		}
	}
	// What is left counts from the start of a trace, in seconds unless it says otherwise.
	if n > maxUnix || otherUnit.MatchString(p.heading.key+" "+p.heading.unit) {
		return 0, errors.New("not a date in any usual unit; say what it counts with --time-format unix, unix-ms, unix-us, unix-ns or excel")
	}
	if n < minSerial || n > maxSerial {
		p.notSerial = true
	} else if p.serialLine == 0 {
		p.serialLine = line
	}
	return n, nil
}

var otherUnit = regexp.MustCompile(`^day |(ms|millis|us|ns) | (ms|milli.*|us|µs|micro.*|ns|nano.*|m|min.*|h|hours?|d|days?)$`)

// finish reports what shows only once all the times are known.
func (p *timeParser) finish() error {
	if p.serialLine > 0 && !p.notSerial {
		return errorAt(p.serialLine, "the times could be a spreadsheet's day numbers or seconds; pass --time-format excel or --time-format unix")
	}
	return nil
}
