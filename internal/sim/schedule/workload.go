package schedule

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/tenancy"
)

// A Shape is a job that recurs.
type Shape struct {
	Name    string
	Stages  []dag.Stage
	Lengths []time.Duration // of a task of each stage, on average
}

func (s *Shape) coreSeconds() (sum float64) {
	for i, stage := range s.Stages {
		sum += float64(stage.Tasks) * float64(stage.Resources.MilliCores) / 1000 * s.Lengths[i].Seconds()
	}
	return sum
}

// The built-in mix has as many shapes of each length. Each is a chain of stages
// that narrows towards its end, with now and then a second scan to join.
const shapesPerLength = 17

// criticalPaths are the ranges of short, medium and long jobs, in seconds.
var criticalPaths = [][2]float64{{30, 173}, {173, 433}, {433, 3600}}

func builtInMix(widest int, rng *rand.Rand) []Shape {
	logUniform := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	var shapes []Shape
	for i := range shapesPerLength * len(criticalPaths) {
		s := Shape{Name: fmt.Sprint("job", i)}
		add := func(width, seconds float64, needs ...int) int {
			s.Stages = append(s.Stages, dag.Stage{Tasks: int(max(width, 1)), Needs: needs, Resources: tenancy.Resources{MilliCores: 1000, Memory: 2 << 30}})
			s.Lengths = append(s.Lengths, time.Duration(seconds*float64(time.Second)))
			return len(s.Stages) - 1
		}
		bounds, depth := criticalPaths[i%len(criticalPaths)], 2+rng.IntN(3)
		seconds, width := logUniform(bounds[0], bounds[1])/float64(depth), logUniform(2, float64(max(widest, 3)))
		var needs []int
		for level := range depth {
			needs = []int{add(width, seconds*(0.5+rng.Float64()), needs...)}
			if level == 0 && rng.IntN(2) == 0 {
				needs = append(needs, add(width*rng.Float64(), seconds*(0.1+rng.Float64()/2)))
			}
			width *= logUniform(0.15, 0.8)
		}
		shapes = append(shapes, s)
	}
	return shapes
}

// narrowed returns shapes with no stage wider than widest, and whether any was.
func narrowed(shapes []Shape, widest int) (out []Shape, cut bool) {
	for _, s := range shapes {
		s.Stages = append([]dag.Stage(nil), s.Stages...)
		for i := range s.Stages {
			cut = cut || s.Stages[i].Tasks > widest
			s.Stages[i].Tasks = min(s.Stages[i].Tasks, widest)
		}
		out = append(out, s)
	}
	return out, cut
}

// An arrival is one run of a shape, which is the same under every policy.
type arrival struct {
	at    time.Duration
	shape *Shape
	seed  uint64
}

// arrivals returns a Poisson stream of jobs that asks for so many cores on average.
func arrivals(shapes []Shape, cores float64, span time.Duration, rng *rand.Rand) []arrival {
	var mean float64
	for i := range shapes {
		mean += shapes[i].coreSeconds() / float64(len(shapes))
	}
	var all []arrival
	for at := rng.ExpFloat64() * mean / cores; at < span.Seconds(); at += rng.ExpFloat64() * mean / cores {
		all = append(all, arrival{time.Duration(at * float64(time.Second)), &shapes[rng.IntN(len(shapes))], rng.Uint64()})
	}
	return all
}

// spread is the standard deviation of the logarithm of a stage's length from
// run to run, and again of a task's within the stage.
const spread = 0.25

// lengths returns how long each task of each stage takes in this run.
func (a arrival) lengths() [][]time.Duration {
	rng := rand.New(rand.NewPCG(a.seed, 0))
	vary := func(mean float64) float64 { return mean * math.Exp(spread*rng.NormFloat64()-spread*spread/2) }
	lengths := make([][]time.Duration, len(a.shape.Stages))
	for i, stage := range a.shape.Stages {
		mean := vary(float64(a.shape.Lengths[i]))
		for range stage.Tasks {
			lengths[i] = append(lengths[i], time.Duration(vary(mean)))
		}
	}
	return lengths
}
