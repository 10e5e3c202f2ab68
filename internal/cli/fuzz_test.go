package cli

import (
	"fmt"
	"strings"
	"testing"
)

func FuzzChangeMode(f *testing.F) {
	for _, s := range []string{"750", "1777", "u+x,go-w", "a=rX,+t", "="} {
		f.Add(uint16(0o644), s)
	}
	f.Fuzz(func(t *testing.T, bits uint16, spec string) {
		old := fileMode(uint32(bits) & 0o1777)
		mode, err := changeMode(old, spec)
		if err != nil {
			return
		}
		if back, err := changeMode(old, fmt.Sprintf("%o", octal(mode))); err != nil || back != mode {
			t.Fatalf("%q made %v, which reads back as %v and error %v", spec, mode, back, err)
		}
		if twice, _ := changeMode(mode, spec); twice != mode && !strings.Contains(spec, "X") {
			t.Fatalf("%q made %v and then %v", spec, mode, twice)
		}
	})
}
