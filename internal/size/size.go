// Package size reads and writes amounts of bytes as people type them.
package size

import (
	"io/fs"
	"math"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/fallow/fallow/internal/fault"
)

// syntax admits no commas: humanize drops them, and would read 1,5G as 15G.
var syntax = regexp.MustCompile(`^(-?)(\d+(?:\.\d+)?|\.\d+) *((?:[kKmMgGtTpPeE][iI]?)?[bB]?)$`)

// Parse returns the bytes in a size such as "8MiB", "1.5G" or "1024". K, M, G,
// T, P and E are binary, as in Hadoop, and so are KiB and its kin; KB and its
// kin are decimal. Case does not matter. Errors match fs.ErrInvalid.
func Parse(s string) (int64, error) {
	m := syntax.FindStringSubmatch(strings.TrimSpace(s))
	if m == nil {
		return 0, invalid(s, "is not a size; write it like 1024, 512MiB or 1.5G")
	}
	sign, number, unit := m[1], m[2], strings.ToLower(m[3])
	switch {
	case sign != "":
		return 0, invalid(s, "is negative; a size cannot be")
	case unit == "" || unit == "b":
		if _, fraction, _ := strings.Cut(number, "."); strings.Trim(fraction, "0") != "" {
			return 0, invalid(s, "is not a whole number of bytes; add a unit such as MiB or GiB")
		}
	case len(unit) == 1:
		unit += "i"
	}
	n, err := humanize.ParseBytes(number + unit)
	if err != nil || n > math.MaxInt64 {
		return 0, invalid(s, "is too large; a size must be under 8 EiB")
	}
	return int64(n), nil
}

func invalid(s, cause string) error {
	return fault.Newf(fs.ErrInvalid, "%q %s", s, cause)
}

// Format rounds n to binary units, as in "8 MiB" or "1.5 GiB".
func Format(n int64) string {
	sign, magnitude := "", uint64(n)
	if n < 0 {
		sign, magnitude = "-", -magnitude
	}
	return sign + strings.Replace(humanize.IBytes(magnitude), ".0 ", " ", 1)
}
