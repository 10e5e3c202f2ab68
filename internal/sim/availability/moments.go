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

// busyMoments returns the steps at which a tenant is into the reserve.
func busyMoments(set *trace.Set, samples []tenancy.Sample, reserve float64) moments {
	m := make(moments, (steps(set)+63)/64)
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

func (m moments) intersect(o moments) {
	for i, word := range o {
		m[i] &= word
	}
}

func (m moments) count() (n int) {
	for _, word := range m {
		n += bits.OnesCount64(word)
	}
	return n
}
