package historyfile

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Meters read a little past their scale: a hypervisor counts turbo clocks, and
// a rate is extrapolated. Such values are capped. Beyond these bounds, the
// scale itself must be wrong.
const (
	maxReading = 1.25
	minReading = -0.05
)

// A valueParser turns the text of a CPU value into a fraction.
type valueParser struct {
	full float64 // the value of a fully busy server, or 0 if not given

	// Whether values have come with and without a percent sign.
	signed, bare bool
}

func newValueParser(unit string) (*valueParser, error) {
	switch strings.ToLower(unit) {
	case "":
		return &valueParser{}, nil
	case "fraction":
		return &valueParser{full: 1}, nil
	case "percent", "%":
		return &valueParser{full: 100}, nil
	}
	full, ok := parseNumber(unit)
	if !ok || full <= 0 {
		return nil, fmt.Errorf("--unit %q is not fraction, percent, or the value of a fully busy server", unit)
	}
	return &valueParser{full: full}, nil
}

// setHeading takes the unit from the column's heading, unless one was given.
func (p *valueParser) setHeading(h heading) {
	if p.full == 0 && h.saysPercent() {
		p.full = 100
	}
}

func (p *valueParser) parse(text string) (float64, error) {
	digits, signed := strings.CutSuffix(text, "%")
	v, ok := parseNumber(trim(digits))
	if !ok {
		return 0, fmt.Errorf("CPU value %.40q is not a number", text)
	}
	full := p.full
	switch {
	case signed && full <= 1:
		full, p.signed = 100, true
	case full == 0 && v > 1:
		return 0, fmt.Errorf("CPU value %s is above 1 and has no unit; pass --unit percent, --unit fraction, or the value of a fully busy server, such as --unit 8 for cores", text)
	case full == 0:
		full, p.bare = 1, p.bare || v != 0
	}
	if p.signed && p.bare {
		return 0, fmt.Errorf("CPU value %s: some values have a percent sign and some do not; say what the others are with --unit percent or --unit fraction", text)
	}
	switch v /= full; {
	case v < minReading:
		return 0, fmt.Errorf("CPU value %s is negative; leave a missing value empty", text)
	case v > maxReading:
		return 0, fmt.Errorf("CPU value %s is far above %g, a fully busy server; give that value with --unit, such as --unit 800 for 100%% on each of 8 cores", text, full)
	}
	return min(max(v, 0), 1), nil
}

// parseNumber reads a finite number with a decimal point or comma.
func parseNumber(s string) (float64, bool) {
	if strings.IndexByte(s, ',') >= 0 {
		s = strings.Replace(s, ",", ".", 1)
	}
	v, err := strconv.ParseFloat(s, 64)
	return v, err == nil && !math.IsNaN(v) && !math.IsInf(v, 0)
}

func isNumber(s string) bool {
	_, ok := parseNumber(trim(strings.TrimSuffix(s, "%")))
	return ok
}

// isMissing reports whether s is one of the ways to write that there is no value.
func isMissing(s string) bool {
	if s != "" && isDigit(s[0]) {
		return false
	}
	switch strings.ToLower(s) {
	case "", "-", "--", "–", "—", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nil", "undefined", `\n`, "inf", "+inf", "-inf", "#div/0!":
		return true
	}
	return false
}
