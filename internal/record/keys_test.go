package record

import (
	"bytes"
	"cmp"
	"math"
	"testing"

	"pgregory.net/rapid"
)

func TestKeysSortByTheirFields(t *testing.T) {
	numbers := rapid.SampledFrom([]uint64{0, 1, 0xff, 0x100, 0xffff, math.MaxUint64})
	names := rapid.StringOfN(rapid.SampledFrom([]rune{1, 'a', 'b', 'é'}), 0, 3, -1)
	rapid.Check(t, func(t *rapid.T) {
		n1, n2, s1, s2 := numbers.Draw(t, "n1"), numbers.Draw(t, "n2"), names.Draw(t, "s1"), names.Draw(t, "s2")
		prefix := Entries.Num(n1)
		a, b := prefix.Str(s1).Num(n2), Entries.Num(n2).Str(s2).Num(n2)
		prefix.Str("another") // must not write over a
		if got, want := bytes.Compare(a, b), cmp.Or(cmp.Compare(n1, n2), cmp.Compare(s1, s2)); got != want {
			t.Fatalf("%x against %x is %d, want %d", a, b, got, want)
		}
		if inside := bytes.Compare(prefix, b) <= 0 && bytes.Compare(b, prefix.End()) < 0; inside != (n1 == n2) {
			t.Fatalf("%x lies from %x up to %x: %v", b, prefix, prefix.End(), inside)
		}
		if a.NumAfter(Entries) != n1 || a.StrAfter(prefix) != s1 {
			t.Fatalf("%x reads back as %d and %q", a, a.NumAfter(Entries), a.StrAfter(prefix))
		}
	})
}
