package tail

import (
	"math/bits"
	"time"
)

// MaxRead is the size beyond which reads are not told apart, and should be split.
const MaxRead = leastClass << (classes - 1)

const (
	// Reads are compared within classes of size, each twice the last.
	leastClass = 16 << 10
	classes    = 9

	readWindow     = 128
	leastReads     = 20
	firstThreshold = 500 * time.Millisecond

	// Hedges may add one byte in hedgeShare, and save up for savedHedges reads.
	hedgeShare  = 32
	savedHedges = 4
	// A read that has taken overdue times its threshold is hedged whatever that
	// costs, or a frozen node would hold it for good.
	overdue = 8

	maxBackOff = 10 // doublings
)

// Reads decides when and where one client hedges its reads.
type Reads struct {
	samples [classes][]readSample
	nodes   map[string]*readNode
	count   int // of reads that have ended, which is the clock for backing off
	debt    int // bytes of hedges that reads have not yet paid for
}

type readSample struct {
	node string
	took time.Duration
}

type readNode struct {
	lost      int // hedges to it, in a row
	resumeAt  int // the count from which it takes hedges again
	overtaken int // reads from it, in a row
	slowUntil time.Time
}

func classOf(size int) int { return min(bits.Len(uint(max(size-1, 0)/leastClass)), classes-1) }

// Observe records that node gave size bytes.
func (r *Reads) Observe(node string, size int, took time.Duration) {
	class := classOf(size)
	r.samples[class] = push(r.samples[class], readSample{node, took}, readWindow)
	r.count++
	r.debt = max(r.debt-(size+hedgeShare-1)/hedgeShare, min(r.debt, -savedHedges*size))
	if n := r.nodes[node]; n != nil {
		n.overtaken = 0
	}
}

// Threshold returns how long to wait for size bytes from node before hedging.
// Larger reads stand in for a size of which too few have been seen.
func (r *Reads) Threshold(node string, size int) time.Duration {
	for _, samples := range r.samples[classOf(size):] {
		others := make([]time.Duration, 0, readWindow)
		for _, s := range samples {
			if s.node != node {
				others = append(others, s.took)
			}
		}
		if len(others) >= leastReads {
			return max(factor*p95(others), noise)
		}
	}
	return firstThreshold
}

// Hedge returns which of the candidates, best first, should get a hedge that adds
// cost bytes, or -1 if none for now. The read has waited for its threshold so
// many times.
func (r *Reads) Hedge(candidates []string, cost, waits int) int {
	for i, node := range candidates {
		if n := r.nodes[node]; waits >= overdue || r.debt <= 0 && (n == nil || r.count >= n.resumeAt) {
			r.debt += cost
			return i
		}
	}
	return -1
}

// Lost records that a hedge to node was of no use. It gets no other for twice as
// many reads as the last time.
func (r *Reads) Lost(node string) {
	n := entry(&r.nodes, node)
	n.lost = min(n.lost+1, maxBackOff)
	n.resumeAt = r.count + 1<<n.lost
}

// Won records that a hedge to node answered first.
func (r *Reads) Won(node string) {
	n := entry(&r.nodes, node)
	n.lost, n.resumeAt = 0, 0
}

// Overtaken records that a hedge beat a read that had waited for node so long.
// One short delay may be chance; a second, or a long one, makes the node slow.
func (r *Reads) Overtaken(node string, waited time.Duration, now time.Time) {
	if r.Slow(node, now) {
		return // reads that were under way together count once
	}
	n := entry(&r.nodes, node)
	if n.overtaken++; n.overtaken > 1 || waited >= firstThreshold {
		n.slowUntil = now.Add(penalty(n.overtaken - 1))
	}
}

// Slow reports whether node should be asked last.
func (r *Reads) Slow(node string, now time.Time) bool {
	n := r.nodes[node]
	return n != nil && now.Before(n.slowUntil)
}
