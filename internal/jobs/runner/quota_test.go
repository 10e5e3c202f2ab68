package runner

import (
	"testing"
	"time"
)

func TestQuotaFallsAtOnceAndRisesSeldom(t *testing.T) {
	var q quota
	for _, step := range []struct{ ms, want, need, level int64 }{
		{0, 0, 0, 0},
		{50, 1000, 500, 1000}, // containers need it
		{100, 980, 500, 1000},
		{150, 1100, 500, 1000},
		{200, 600, 500, 600},
		{1150, 900, 500, 600},
		{1200, 900, 500, 900},
	} {
		before := q
		if changed := q.follow(time.UnixMilli(step.ms), step.want, step.need); q.level != step.level || changed != (q != before) || q.set.IsZero() {
			t.Errorf("at %d ms the level is %d, changed: %v; want %d", step.ms, q.level, changed, step.level)
		}
	}
}
