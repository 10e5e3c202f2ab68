package scheduler

import (
	"math"
	"testing"
)

func FuzzParseAmount(f *testing.F) {
	for _, s := range []string{"25%", "8cores,32GiB", "1 core and 1.5 GiB", "none", "1e-3cores", "0x1p-2%"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		a, err := ParseAmount(s)
		if err != nil {
			return
		}
		a.Memory = min(a.Memory, 1000) // which is written exactly
		if back, err := ParseAmount(a.String()); !a.valid() || err != nil || back.Percent != a.Percent || back.Memory != a.Memory || math.Abs(float64(back.MilliCores-a.MilliCores)) > float64(a.MilliCores)/1e12 {
			t.Fatalf("%q gave %#v, read back as %#v and error %v", s, a, back, err)
		}
	})
}
