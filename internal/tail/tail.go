// Package tail decides when a client should stop waiting for a slow node: when a
// read is worth asking of another node too, and when a node should leave a write's
// pipeline. It has no clock and does no I/O. Its types are ready as zero values,
// and not safe for concurrent use.
package tail

import (
	"slices"
	"time"
)

const (
	// A node is slow if it takes factor times the 95th percentile of others.
	factor = 3
	// Below noise, a delay says more about a scheduler than about a node.
	noise = 10 * time.Millisecond

	// A slow node is avoided for firstPenalty, and twice as long at each relapse.
	firstPenalty = 10 * time.Second
	maxDoublings = 5
)

func penalty(relapses int) time.Duration { return firstPenalty << min(relapses, maxDoublings) }

// p95 sorts latencies, of which there must be some.
func p95(latencies []time.Duration) time.Duration {
	slices.Sort(latencies)
	return latencies[(len(latencies)*95+99)/100-1]
}

// push adds v to a window of the latest n values.
func push[T any](window []T, v T, n int) []T {
	return append(window[max(len(window)-n+1, 0):], v)
}

// entry returns the value for node in *m, making both if need be.
func entry[T any](m *map[string]*T, node string) *T {
	if *m == nil {
		*m = map[string]*T{}
	}
	if (*m)[node] == nil {
		(*m)[node] = new(T)
	}
	return (*m)[node]
}
