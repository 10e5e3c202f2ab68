package source

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	integerType = regexp.MustCompile(`^U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)$`)
	decimalType = regexp.MustCompile(`^DECIMAL\(\d+,\d+\)$`)
	decimalText = regexp.MustCompile(`^-?\d*\.?\d+$`)
	instantText = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d:\d\d)(\.\d+)?(?:([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?)?)?$`)
)

// Ordinal turns DuckDB's text of a constant into a number that keeps its order: a DATE
// into days and a timestamp into seconds since 1970. It reports false for other types,
// for what is not finite, and for years outside 1 to 9999.
func Ordinal(typ, literal string) (float64, bool) {
	exact := exactOrdinal(typ, literal)
	if exact == nil {
		return 0, false
	}
	x, _ := exact.Float64()
	return x, true
}

func exactOrdinal(typ, literal string) *big.Rat {
	switch {
	case typ == "FLOAT" || typ == "DOUBLE":
		if x, err := strconv.ParseFloat(literal, int(8*width(typ, 0))); err == nil {
			return new(big.Rat).SetFloat64(x)
		}
	case (integerType.MatchString(typ) || decimalType.MatchString(typ)) && decimalText.MatchString(literal):
		r, _ := new(big.Rat).SetString(literal)
		return r
	case typ == "DATE":
		if day, err := time.Parse(time.DateOnly, literal); err == nil {
			return big.NewRat(day.Unix(), 24*60*60)
		}
	case strings.HasPrefix(typ, "TIMESTAMP") && !strings.HasSuffix(typ, "]"):
		return seconds(literal, strings.Contains(typ, "ZONE") || strings.Contains(typ, "TZ"))
	}
	return nil
}

func seconds(literal string, zoned bool) *big.Rat {
	m := instantText.FindStringSubmatch(literal)
	if m == nil || zoned != (m[4] != "") {
		return nil
	}
	if m[2] == "" {
		m[2] = "00:00:00"
	}
	at, err := time.Parse(time.DateTime, m[1]+" "+m[2])
	if err != nil {
		return nil
	}
	var offset int64
	for _, part := range m[5:] {
		n, _ := strconv.ParseInt(m[4]+part, 10, 64) // 0 if it is absent
		offset = 60*offset + n
	}
	fraction, _ := new(big.Rat).SetString("0" + m[3])
	return fraction.Add(fraction, big.NewRat(at.Unix()-offset, 1))
}
