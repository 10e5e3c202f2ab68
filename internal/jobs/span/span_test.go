package span

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func draw(t *rapid.T) (l List) {
	for range rapid.IntRange(0, 6).Draw(t, "spans") {
		start := rapid.Int64Range(0, 50).Draw(t, "start")
		l = append(l, Span{start, start + rapid.Int64Range(0, 12).Draw(t, "length")})
	}
	return l
}

func bits(l List) (mask uint64) {
	for _, s := range l {
		mask |= 1<<s.End - 1<<s.Start
	}
	return mask
}

func TestSetsAgreeWithBitMasks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := draw(t), draw(t)
		check := func(op string, got Set, want uint64) {
			if bits(List(got)) != want || !slices.Equal(got, List(got).Set()) {
				t.Fatalf("%v %s %v gives %v", a, op, b, got)
			}
		}
		check("or", a.Set().Union(b.Set()), bits(a)|bits(b))
		check("without", a.Set().Without(b.Set()), bits(a)&^bits(b))
		check("within", a.Set().Within(b.Set()), bits(a)&bits(b))
		check("flattened, not", FromFlat(a.Flat()).Set(), bits(a))
	})
}
