package meter

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

func FuzzUsage(f *testing.F) {
	for _, s := range []string{"0.25", "1, 0.5", "NaN", "0x1p-2 1e-400", ",1"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, text string) {
		u, err := parseUsage(text)
		if err != nil {
			return
		}
		if back, err := parseUsage(fmt.Sprint(u.CPU, u.Memory)); err != nil || back != u || min(u.CPU, u.Memory) < 0 || max(u.CPU, u.Memory) > 1 {
			t.Fatalf("%q gave %+v", text, u)
		}
	})
}

// A process chooses its own name, and must not be able to change its figures by it.
func FuzzProcessName(f *testing.F) {
	f.Add("a) Z 9 (\n", uint32(5))
	p := &proc{root: f.TempDir()}
	if err := os.Mkdir(p.root+"/7", 0o700); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, name string, ticks uint32) {
		text := fmt.Appendf(nil, "7 (%s) S 1 7 7 0 -1 0 0 0 0 0 %d 2 3 4 20 0 1 0 99 0 0\n", name, ticks)
		if err := os.WriteFile(p.root+"/7/stat", text, 0o600); err != nil {
			t.Fatal(err)
		}
		if got, _ := p.stat(7); got != (stat{pid: 7, parent: 1, started: 99, self: jiffies(ticks) + 2, children: 7}) {
			t.Fatalf("%q gave %+v", text, got)
		}
		if numbers := after([]byte(name), ""); slices.Min(numbers[:]) < 0 {
			t.Fatalf("%q has the numbers %v", name, numbers)
		}
	})
}
