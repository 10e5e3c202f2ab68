package size

import (
	"math"
	"strconv"
	"testing"
)

func FuzzParse(f *testing.F) {
	for _, s := range []string{"0", "1024", "1.5G", "512 MiB", ".5kb", "7.99EiB", "8E", "9223372036854775807", "9007199254740993", "-1"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		n, err := Parse(s)
		if exact, bad := strconv.ParseUint(s, 10, 63); bad == nil && (err != nil || n != int64(exact)) {
			t.Fatalf("%q gave %d and error %v", s, n, err)
		}
		if err != nil {
			return
		}
		if back, err := Parse(Format(n)); n < 0 || n < 7<<60 && (err != nil || math.Abs(float64(back-n)) > float64(n)/19) {
			t.Fatalf("%q gave %d, written %s, read back as %d and error %v", s, n, Format(n), back, err)
		}
	})
}
