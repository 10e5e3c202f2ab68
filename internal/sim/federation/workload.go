package federation

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"

	"github.com/fallow/fallow/internal/placement/rebalance"
)

// The means are near those of the paper's trace.
const (
	meanLoad     = 30_000    // calls a second, on a subcluster
	bytesPerNode = 128 << 30 // used, on average
	// The fleet is a fifth full, unless that would overfill a subcluster.
	meanFill, mostFill = 0.2, 0.95

	topPerSubcluster = 2
	// A folder cannot be divided, so one near the watermark could go nowhere.
	mostFolderLoad = rebalance.DefaultLoadWatermark / 2
)

// A Workload says what namespace to make.
type Workload struct {
	Folders, Depth int
	// Skew is the exponent of Zipf's law for the load of the top-level folders.
	Skew float64
	// Coupling is how far a folder's size follows its load: 0 is not at all, and
	// 1 is in proportion.
	Coupling float64
}

// A namespace is the rebalancer's input.
type namespace struct {
	subclusters []rebalance.Subcluster
	folders     []rebalance.Folder
	bytes       int64
	fill        float64 // of all capacity
}

// namespace mounts top-level folders on the subclusters in turn, and hangs each
// other folder below one drawn evenly from those that are not too deep.
func (w Workload) namespace(d division, rng *rand.Rand) namespace {
	var (
		ns             namespace
		homes, fertile []int
		heat, bulk     []float64 // of each folder's top-level folder
		loads, sizes   []float64
	)
	var nodes []int
	for s, name := range d.names {
		if len(d.nodes[s]) > 0 {
			ns.subclusters, nodes = append(ns.subclusters, rebalance.Subcluster{Name: name}), append(nodes, len(d.nodes[s]))
		}
	}
	tops := topPerSubcluster * len(nodes)
	if w.Depth == 1 {
		tops = w.Folders
	}
	ranks := rng.Perm(tops)
	for i := range w.Folders {
		f := rebalance.Folder{Path: fmt.Sprint("/d", i), Mount: i < tops}
		if f.Mount {
			homes = append(homes, i%len(nodes))
			heat, bulk = append(heat, math.Pow(float64(ranks[i]+1), -w.Skew)), append(bulk, logNormal(rng))
		} else {
			p := fertile[rng.IntN(len(fertile))]
			f.Path = ns.folders[p].Path + f.Path
			homes, heat, bulk = append(homes, homes[p]), append(heat, heat[p]), append(bulk, bulk[p])
		}
		if strings.Count(f.Path, "/") < w.Depth {
			fertile = append(fertile, i)
		}
		f.Subcluster = ns.subclusters[homes[i]].Name
		ns.folders = append(ns.folders, f)
		loads, sizes = append(loads, heat[i]*logNormal(rng)), append(sizes, bulk[i]*logNormal(rng))
	}

	scale(loads, float64(meanLoad*len(nodes)), mostFolderLoad)
	for i := range sizes {
		sizes[i] = math.Pow(sizes[i], 1-w.Coupling) * math.Pow(loads[i], w.Coupling)
	}
	scale(sizes, float64(bytesPerNode*len(d.owners)), math.Inf(1))
	for i, home := range homes {
		f, sub := &ns.folders[i], &ns.subclusters[home]
		f.Bytes, f.Load = int64(sizes[i]), loads[i]
		sub.Used, sub.Load, ns.bytes = sub.Used+f.Bytes, sub.Load+f.Load, ns.bytes+f.Bytes
	}
	ns.lend(nodes)
	return ns
}

// lend sets the capacities, the same for every node.
func (ns *namespace) lend(nodes []int) {
	perNode := bytesPerNode / meanFill
	for s, sub := range ns.subclusters {
		perNode = max(perNode, float64(sub.Used)/mostFill/float64(nodes[s]))
	}
	for s := range ns.subclusters {
		ns.subclusters[s].Capacity = int64(perNode * float64(nodes[s]))
	}
	ns.fill = bytesPerNode / perNode
}

func logNormal(rng *rand.Rand) float64 { return math.Exp(rng.NormFloat64()) }

// scale makes values add up to total, in their proportions but none above most.
func scale(values []float64, total, most float64) {
	for capped := true; capped; {
		free, left := 0.0, total
		for _, v := range values {
			if v == most {
				left -= most
			} else {
				free += v
			}
		}
		capped = false
		for i, v := range values {
			if v != most {
				values[i] = min(most, v*left/free)
				capped = capped || values[i] == most
			}
		}
	}
}
