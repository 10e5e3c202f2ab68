package spec

import (
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/size"
)

func parseName(s string) (string, error) {
	if len(s) > maxName {
		return "", fmt.Errorf("%.40q... is longer than %d bytes", s, maxName)
	}
	return s, checkPlain(s)
}

// checkPlain refuses text that would not show as itself in a listing.
func checkPlain(s string) error {
	control := func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) }
	switch {
	case !utf8.ValidString(s) || strings.ContainsFunc(s, control):
		return fmt.Errorf("%q holds a control character", s)
	case s != strings.TrimSpace(s):
		return fmt.Errorf("%q starts or ends with a space", s)
	}
	return nil
}

func parsePattern(s string) (string, error) {
	if err := glob.Check(s); err != nil {
		return "", err
	}
	if slices.Contains(strings.Split(s, "/"), "..") {
		return "", fmt.Errorf(`%q holds ".."; write the path out`, s)
	}
	return s, checkPlain(s)
}

func parseOutput(s string) (string, error) {
	if path.IsAbs(s) && glob.Has(s) {
		return "", fmt.Errorf(`%q must name one folder, without any of * ? [ { \`, s)
	}
	if _, err := parsePattern(s); err != nil {
		return "", err
	}
	if s = path.Clean(s); s == "/" {
		return "", errors.New("/ is the whole file system; name a folder such as /out/result")
	}
	return s, nil
}

// oneOf returns a parser of the given words, which an error calls what.
func oneOf[T ~string](what string, words ...T) func(string) (T, error) {
	return func(s string) (T, error) {
		if slices.Contains(words, T(s)) {
			return T(s), nil
		}
		var known []string
		for _, word := range words {
			known = append(known, string(word))
		}
		return "", fmt.Errorf("%q is unknown; %s", s, suggest(s, what, known))
	}
}

// parseSize returns a parser of the sizes from lo to hi.
func parseSize(lo, hi int64) func(string) (int64, error) {
	return func(s string) (int64, error) {
		n, err := size.Parse(s)
		if err == nil && (n < lo || n > hi) {
			return 0, fmt.Errorf("%q is not a size from %s to %s", s, size.Format(lo), size.Format(hi))
		}
		return n, err
	}
}

// parseInt returns a parser of the decimal numbers from lo to hi.
func parseInt(lo, hi int) func(string) (int, error) {
	return func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < lo || n > hi {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", s, lo, hi)
		}
		return n, nil
	}
}

func parseMilliCores(s string) (int64, error) {
	if cores, err := strconv.ParseFloat(s, 64); err == nil && cores >= 0.001 && cores <= maxCores {
		return int64(math.Round(cores * 1000)), nil
	}
	return 0, fmt.Errorf("%q is not a number from 0.001 to %d, such as 2 or 0.5", s, maxCores)
}

func parseMemory(s string) (int64, error) {
	n, err := size.Parse(s)
	switch {
	case err != nil:
		return 0, err
	case n > maxMemory:
		return 0, fmt.Errorf("%q is more than the limit of %s", s, size.Format(maxMemory))
	case n >= minMemory:
		return n, nil
	case n > 0 && s == strconv.FormatInt(n, 10):
		return 0, fmt.Errorf("%s means bytes, too few to run a command; add a unit, as in %[1]sMiB or %[1]sGiB", s)
	}
	return 0, fmt.Errorf("%q is too little to run a command; the least is %s", s, size.Format(minMemory))
}

func parseTimeout(s string) (time.Duration, error) {
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a length of time such as 90s, 10m or 1h30m", s)
	}
	return d, nil
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", s)
}
