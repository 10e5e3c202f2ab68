package tail

import (
	"cmp"
	"slices"
	"time"
)

const (
	// MaxTries bounds how often one segment's nodes are changed for speed's sake.
	MaxTries = 5

	writeWindow = 100
	// A node that has been slow is judged again on fewer samples.
	relapseSamples = 4
	// A few late syncs make a high percentile, but hardly slow a write.
	meanFactor = 2

	leastRebuild = time.Second
)

// Writes knows how fast nodes have taken one client's data. Its unit of data is
// the frame, which is the same for all nodes.
type Writes struct {
	nodes map[string]*writeNode
}

type writeNode struct {
	samples []time.Duration // since it was last found slow

	verdicts  int // that it was slow, in a row
	foundAt   time.Time
	foundMean time.Duration // zero if it was stuck
}

func (n *writeNode) slow(now time.Time) bool {
	return n.verdicts > 0 && now.Sub(n.foundAt) < penalty(n.verdicts-1)
}

func (n *writeNode) condemn(mean time.Duration, now time.Time) {
	n.samples, n.verdicts, n.foundAt, n.foundMean = nil, n.verdicts+1, now, mean
}

func (n *writeNode) p95() time.Duration { return p95(slices.Clone(n.samples)) }

func (n *writeNode) mean() (mean time.Duration) {
	for _, s := range n.samples {
		mean += s / time.Duration(len(n.samples))
	}
	return mean
}

// Observe records how long node took over a frame.
func (w *Writes) Observe(node string, took time.Duration) {
	n := entry(&w.nodes, node)
	n.samples = push(n.samples, took, writeWindow)
}

// Check finds the nodes that are slow beside the fastest of those that have just
// taken a segment together.
func (w *Writes) Check(nodes []string, now time.Time) {
	var tails, means []time.Duration
	for _, node := range nodes {
		if n := entry(&w.nodes, node); len(n.samples) == writeWindow {
			tails, means = append(tails, n.p95()), append(means, n.mean())
		}
	}
	if len(tails) == 0 {
		return
	}
	for _, node := range nodes {
		n := w.nodes[node]
		switch {
		case n.slow(now) || len(n.samples) < relapseSamples || n.verdicts == 0 && len(n.samples) < writeWindow:
		case n.p95() > max(factor*slices.Min(tails), noise) && n.mean() > meanFactor*slices.Min(means):
			n.condemn(n.mean(), now)
		default:
			n.verdicts = 0
		}
	}
}

// Stuck records that node has stopped in the middle of a segment.
func (w *Writes) Stuck(node string, now time.Time) { entry(&w.nodes, node).condemn(0, now) }

// Avoid returns the slow node that a writer had best do without, or "". That is
// the slowest, unless one of nodes is about as slow.
func (w *Writes) Avoid(nodes []string, now time.Time) (worst string) {
	var most time.Duration
	for node, n := range w.nodes {
		harm := cmp.Or(n.foundMean, leastStuck)
		if slices.Contains(nodes, node) {
			harm *= factor
		}
		if n.slow(now) && (harm > most || harm == most && node < worst) {
			worst, most = node, harm
		}
	}
	return worst
}

// A Block is a replicated block that is being written.
type Block struct {
	Nodes                []string
	Committed, Remaining float64 // frames
}

// Rebuild returns the node from which a replacement for slow should copy what is
// committed of b, and how long it may take. It returns "" if that would not end
// the block sooner than slow would, or if there have been too many tries. Each try
// has another source, fastest first, and more time.
func (w *Writes) Rebuild(b Block, slow string, tries int) (source string, timeout time.Duration) {
	others := slices.DeleteFunc(slices.Clone(b.Nodes), func(node string) bool { return node == slow })
	if len(others) == 0 || len(others) == len(b.Nodes) || b.Committed == 0 || tries >= MaxTries {
		return "", 0
	}
	mean := func(node string) float64 { return float64(entry(&w.nodes, node).mean()) }
	slices.SortStableFunc(others, func(a, b string) int { return cmp.Compare(mean(a), mean(b)) })
	source = others[tries%len(others)]

	// A pipeline goes at the pace of its slowest node.
	copying := b.Committed * mean(source)
	with, without := copying+b.Remaining*mean(others[len(others)-1]), b.Remaining*float64(entry(&w.nodes, slow).foundMean)
	if stuck := w.nodes[slow].foundMean == 0; !stuck && with >= without {
		return "", 0
	}
	return source, time.Duration(tries+1) * max(time.Duration(factor*copying), leastRebuild)
}
