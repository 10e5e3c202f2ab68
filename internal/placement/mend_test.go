package placement

import (
	"slices"
	"strings"
	"testing"
)

func TestSurplus(t *testing.T) {
	g := gridOf("a A a 1 free=900", "a2 A a 1 free=800", "b B b 2 free=10", "c C c 3 free=500")
	for _, c := range []struct {
		have   string
		copies int
		want   string
	}{
		{"a a2 b c", 3, "a2"},
		{"a b c", 2, "b"},
		{"a a2 gone", 2, "gone"},
		{"a a2 gone", 1, "gone a2"},
		{"a gone lost", 2, "lost"},
		{"a a", 1, ""},
		{"a b", 3, ""},
		{"a b", 0, "a b"},
	} {
		if got := g.Surplus(strings.Fields(c.have), c.copies); !slices.Equal(got, strings.Fields(c.want)) {
			t.Errorf("Surplus(%s, %d) = %v, want %q", c.have, c.copies, got, c.want)
		}
	}
}
