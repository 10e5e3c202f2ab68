package synthetic_test

import (
	"maps"
	"reflect"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy/synthetic"
)

var end = time.Date(2025, 3, 9, 13, 7, 30, 0, time.UTC)

func TestHistoryShowsEveryPattern(t *testing.T) {
	want := map[classify.Pattern]int{classify.Periodic: 5, classify.Constant: 4, classify.Unpredictable: 3}
	for seed, days := range []int{7, 7, 10, 14, 30} {
		got := map[classify.Pattern]int{}
		low, high := 1.0, 0.0
		for _, p := range classify.Classify(synthetic.History(uint64(seed), end, days)).Profiles {
			got[p.Pattern]++
			low, high = min(low, p.Peak), max(high, p.Peak)
		}
		if !maps.Equal(got, want) || low > 0.15 || high < 0.75 {
			t.Errorf("seed %d, %d days: %v, peaks from %.2f to %.2f", seed, days, got, low, high)
		}
	}
}

func TestHistoryFollowsItsArguments(t *testing.T) {
	h := synthetic.History(1, end, 2)
	if s := h[0].Samples; len(s) != 1440 || s[1439].Time != end.Unix()-90 || s[1].Time-s[0].Time != 120 {
		t.Errorf("%d samples, from %v to %v", len(s), s[0], s[len(s)-1])
	}
	if !reflect.DeepEqual(h, synthetic.History(1, end, 2)) || reflect.DeepEqual(h, synthetic.History(2, end, 2)) {
		t.Error("the history should depend on the seed, and on nothing hidden")
	}
}
