package availability

import (
	"math/bits"
	"time"

	"github.com/fallow/fallow/internal/sim/trace"
	"github.com/fallow/fallow/internal/tenancy"
)

const step = int64(tenancy.Step / time.Second)

// steps returns the number of moments at which blocks are read.
func steps(set *trace.Set) int { return int((set.End - set.Begin) / step) }

// moments is a set of steps, a bit for each.
type moments []uint64

func newMoments(steps int) moments { return make(moments, (steps+63)/64) }

// busyMoments returns the steps at which a tenant is into the reserve.
func busyMoments(set *trace.Set, samples []tenancy.Sample, reserve float64) moments {
	m := newMoments(steps(set))
	holds := 0
	for i := range steps(set) {
		for holds+1 < len(samples) && samples[holds+1].Time <= set.Begin+int64(i)*step {
			holds++
		}
		if samples[holds].CPU+reserve > 1+1e-9 {
			m[i/64] |= 1 << (i % 64)
		}
	}
	return m
}

func (m moments) count() (n int) {
	for _, word := range m {
		n += bits.OnesCount64(word)
	}
	return n
}

// A tally finds the steps that are in at least a threshold of some sets. Its
// element i is those seen in more than i sets so far.
type tally []moments

func newTally(threshold, steps int) tally {
	t := make(tally, threshold)
	for i := range t {
		t[i] = newMoments(steps)
	}
	return t
}

// reached returns the steps that reach the threshold, valid until the next call.
func (t tally) reached(sets []moments) moments {
	for _, m := range t {
		clear(m)
	}
	for seen, set := range sets {
		// Lower counts could not reach the threshold with the sets that are left.
		lowest := max(len(t)-(len(sets)-seen), 0)
		for i := min(seen, len(t)-1); i >= lowest; i-- {
			below := set
			if i > 0 {
				below = t[i-1]
			}
			for w, word := range set {
				t[i][w] |= below[w] & word
			}
		}
	}
	return t[len(t)-1]
}
