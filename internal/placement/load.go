package placement

import "slices"

const (
	// A queue is long beyond queueFactor times the median plus queueSlack, which
	// keeps a few requests on an idle cluster from counting.
	queueFactor, queueSlack = 2, 4
	// A node is nearly full with less than this share free, unless the cluster
	// as a whole has under twice as much to spare as the node.
	lowSpace = 0.1
	// A node is overfull when it uses this much more of its capacity than the mean.
	tolerance = 0.1
)

// A load is how a node's disk compares with the others'.
type load struct {
	backlogged, nearlyFull, overfull bool
}

// capacity is never zero, like weight.
func (n *node) capacity() float64 { return float64(max(n.Capacity, n.Free, 1)) }

// fullness returns the share of the node that would be used with extra bytes more.
func (n *node) fullness(extra int64) float64 {
	return 1 - float64(max(n.Free, 0)-extra)/n.capacity()
}

func (g *snapshot) weighLoads() {
	var used, capacity, median float64
	queues := make([]float64, 0, len(g.nodes))
	for _, n := range g.nodes {
		used, capacity = used+n.fullness(0)*n.capacity(), capacity+n.capacity()
		if n.Available {
			queues = append(queues, n.Queue)
		}
	}
	if slices.Sort(queues); len(queues) > 0 {
		median = queues[(len(queues)-1)/2]
	}
	g.mean = used / max(capacity, 1)

	var giver, taker bool
	for _, n := range g.nodes {
		full := n.fullness(0)
		n.load = load{
			backlogged: n.Queue > queueFactor*median+queueSlack,
			nearlyFull: 1-full < min(lowSpace, (1-g.mean)/2),
			overfull:   n.Capacity > 0 && full > g.mean+tolerance,
		}
		giver, taker = giver || n.overfull, taker || n.Available && full < g.mean
	}
	g.unbalanced = giver && taker
}

// Unbalanced reports whether some node is fuller than the cluster's mean by over
// a tenth of its capacity, while an available one is below the mean. The spread
// of the blocks may still forbid every move between them.
func (g *Grid) Unbalanced() bool { return g.unbalanced }
