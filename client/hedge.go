package client

import (
	"math"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

func (t *tailState) observeRead(node string, size int, took time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.reads.Observe(node, size, took)
	t.stats.Reads++
	t.stats.ReadBytes += int64(size)
}

// slowToRead returns the nodes of those copies that should be asked last.
func (t *tailState) slowToRead(copies ...*wire.Copy) map[string]bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	slow, now := map[string]bool{}, time.Now()
	for _, c := range copies {
		if node := c.Peer.GetNode(); t.reads.Slow(node, now) {
			slow[node] = true
		}
	}
	return slow
}

// A race is the hedging of one read.
type race struct {
	tail   *tailState
	began  time.Time
	ticker *time.Ticker // ticks at each multiple of the threshold
	waits  int          // ticks since the last hedge
	hedges []string     // the nodes that got one
}

// startRace times a read of size bytes from each of nodes. The caller must call end.
func (t *tailState) startRace(size int, nodes ...string) *race {
	threshold := time.Duration(math.MaxInt64)
	switch {
	case t.noHedging:
	case t.static > 0:
		threshold = t.static
	default:
		t.mu.Lock()
		defer t.mu.Unlock()
		// The least is the one that leaves out the slowest node's own samples.
		for _, node := range nodes {
			threshold = min(threshold, t.reads.Threshold(node, size))
		}
	}
	return &race{tail: t, began: time.Now(), ticker: time.NewTicker(threshold)}
}

// hedge answers a tick with the candidate that should get a hedge of cost bytes, or -1.
func (r *race) hedge(candidates []*wire.Copy, cost int) int {
	if r.waits++; len(candidates) == 0 {
		return -1
	}
	t, choice := r.tail, 0
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.static <= 0 {
		if choice = t.reads.Hedge(nodesOf(candidates), cost, r.waits); choice < 0 {
			return -1
		}
	}
	r.waits, r.hedges = 0, append(r.hedges, candidates[choice].Peer.GetNode())
	t.stats.Hedges++
	t.stats.HedgeBytes += int64(cost)
	return choice
}

// end takes the nodes whose data was used, and those that had still not answered.
func (r *race) end(used, waiting map[string]bool) {
	if r.ticker.Stop(); len(r.hedges) == 0 {
		return
	}
	t := r.tail
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, node := range r.hedges {
		delete(waiting, node)
	}
	for _, node := range r.hedges {
		if used[node] && len(waiting) > 0 {
			t.reads.Won(node)
		} else {
			t.reads.Lost(node)
		}
	}
	if len(waiting) == 0 {
		return
	}
	if t.stats.HedgesWon++; t.static <= 0 {
		for node := range waiting {
			t.reads.Overtaken(node, time.Since(r.began), time.Now())
		}
	}
}

func nodesOf(copies []*wire.Copy) []string {
	nodes := make([]string, len(copies))
	for i, c := range copies {
		nodes[i] = c.Peer.GetNode()
	}
	return nodes
}
