package size

import (
	"errors"
	"io/fs"
	"math"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "1024": 1024, "12B": 12, "010": 10, "3.0": 3,
		"8MiB": 8 << 20, "8 mib": 8 << 20, "8Mi": 8 << 20,
		"1k": 1 << 10, "512m": 512 << 20, "1.5G": 3 << 29, ".5T": 1 << 39,
		"1kB": 1000, "100MB": 100e6, "2.5GB": 2.5e9,
		"9223372036854775807": math.MaxInt64,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for cause, texts := range map[string][]string{
		"not a size":   {"", "MiB", "1,5G", "1,024", "1e3", "0x10", "8 megs", "1iB", "1.2.3", "NaN", "٣"},
		"negative":     {"-1", "-1.5G"},
		"whole number": {"1.5", "0.5B"},
		"too large":    {"9223372036854775808", "8EiB", "8.0E", "99999999999T", strings.Repeat("9", 400)},
	} {
		for _, text := range texts {
			if _, err := Parse(text); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), cause) {
				t.Errorf("Parse(%q): %v; want %q", text, err, cause)
			}
		}
	}
}

func TestFormat(t *testing.T) {
	for n, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 8 << 20: "8 MiB", 100 << 20: "100 MiB",
		3 << 29: "1.5 GiB", 1 << 40: "1 TiB", -2048: "-2 KiB", math.MinInt64: "-8 EiB",
	} {
		if got := Format(n); got != want {
			t.Errorf("Format(%d) = %q; want %q", n, got, want)
		}
	}
}
