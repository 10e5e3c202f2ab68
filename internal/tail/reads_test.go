package tail

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestThresholdComparesLikeWithLike(t *testing.T) {
	var r Reads
	if got := r.Threshold("a", 1); got != firstThreshold {
		t.Errorf("without samples the threshold is %v", got)
	}
	for i := range 20 {
		r.Observe("a", 1<<20, time.Second)
		r.Observe("b", 1<<20, time.Duration(i+1)*10*ms)
		r.Observe("b", 100, ms)
	}
	for _, c := range []struct {
		node string
		size int
		want time.Duration
	}{{"a", 1 << 20, 570 * ms}, {"b", 1 << 20, 3 * time.Second}, {"a", 5, noise}, {"a", 100 << 10, 570 * ms}, {"a", MaxRead, firstThreshold}} {
		if got := r.Threshold(c.node, c.size); got != c.want {
			t.Errorf("the threshold for %d bytes from %s is %v, want %v", c.size, c.node, got, c.want)
		}
	}
}

func TestLostHedgesBackOff(t *testing.T) {
	var r Reads
	for _, want := range []int{2, 4, 8, 16} {
		r.Lost("a")
		reads := 0
		for ; r.Hedge([]string{"a", "b"}, 0, 1) == 1; reads++ {
			r.Observe("c", 1, ms)
		}
		if reads != want {
			t.Errorf("backed off for %d reads, want %d", reads, want)
		}
	}
	if r.Lost("a"); r.Hedge([]string{"a"}, 0, overdue) != 0 {
		t.Error("an overdue read got no hedge")
	}
	if r.Won("a"); r.Hedge([]string{"a"}, 0, 1) != 0 {
		t.Error("a win did not end the back-off")
	}
}

func TestHedgesAddLittleWhenAllNodesAreAlike(t *testing.T) {
	var r Reads
	rng, hedges := rand.New(rand.NewPCG(1, 2)), 0
	const reads = 2000
	for i := range reads {
		// Every read is late now and then, as the whole cluster slows down 5-fold.
		node, took := fmt.Sprint(rng.IntN(9)), time.Duration((1+rng.Float64())*float64(10*ms))
		if i%200 >= 195 || i > 1000 {
			took *= 5
		}
		if waits := int(took / r.Threshold(node, MaxRead)); waits > 0 && r.Hedge([]string{"other"}, MaxRead, waits) == 0 {
			hedges++
		}
		r.Observe(node, MaxRead, took)
	}
	if hedges == 0 || hedges > reads/hedgeShare {
		t.Errorf("%d reads took %d hedges", reads, hedges)
	}
}

func TestOvertakenNodeIsSlowForAWhile(t *testing.T) {
	var r Reads
	now := time.Unix(0, 0)
	r.Overtaken("a", noise, now)
	r.Observe("a", 1, ms)
	if r.Overtaken("a", noise, now); r.Slow("a", now) {
		t.Error("chance delays made the node slow")
	}
	for _, period := range []time.Duration{20 * time.Second, 40 * time.Second} {
		r.Overtaken("a", noise, now)
		if now = now.Add(period); !r.Slow("a", now.Add(-1)) || r.Slow("a", now) {
			t.Errorf("the node was not slow for %v", period)
		}
	}
}
