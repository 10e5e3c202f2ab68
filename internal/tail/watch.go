package tail

import "time"

const (
	// A node is frozen if it has missed so many pulses. They are counted rather
	// than timed, so that a client that was itself held up blames nobody.
	frozenPulses = 10
	// A node that does answer is stuck only once one step has taken leastStuck.
	leastStuck = time.Second
)

// A Watch finds the node that holds up one segment. Such a node finishes no
// frames, so its samples never give it away.
type Watch []Watched

// Watched is what has been heard from one node. In a Watch, a node comes before
// those whose word it passes on.
type Watched struct {
	Grace time.Duration // for work that the other nodes do not have
	Done  bool

	missed int
	busy   time.Duration
}

// Heard records a sign of life, and how long the node's latest step has taken so far.
func (w *Watched) Heard(busy time.Duration) { w.missed, w.busy = 0, busy }

// Tick is called as often as nodes send a pulse. It returns the index of the node
// that is frozen or stuck, or -1.
func (w Watch) Tick() int {
	for i := range w {
		w[i].missed++
	}
	for i, n := range w {
		if !n.Done && n.missed > frozenPulses {
			return i
		}
	}
	for i, n := range w {
		limit := leastStuck
		for j, other := range w {
			if j != i {
				limit = max(limit, factor*other.busy)
			}
		}
		if !n.Done && len(w) > 1 && n.busy > max(limit, n.Grace) {
			return i
		}
	}
	return -1
}
