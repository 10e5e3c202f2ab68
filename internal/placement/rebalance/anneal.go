package rebalance

import (
	"context"
	"math"
	"math/rand/v2"
)

// Local search runs in short rounds, so that it has a good plan whenever it is
// stopped. Each starts from the best so far, warms it and lets it cool.
const (
	rounds         = 24
	stepsPerChoice = 20 // in a round, for each pair of a folder and a subcluster
	maxSteps       = 200_000
	stage          = 100 // steps between changes of temperature and penalty
)

// An annealer walks among layouts, and may pass through ceilings on its way:
// the penalty for that rises while it is outside them and falls while inside.
type annealer struct {
	*layout
	rng      *rand.Rand
	movable  []int
	stressed []int // the movable folders of subclusters that are over a watermark
	undo     []placing
	list     []int
}

// A placing is a folder on a subcluster.
type placing struct{ folder, subcluster int }

// anneal improves the best assignment by simulated annealing.
func (s *search) anneal(ctx context.Context) {
	a := &annealer{rng: rand.New(rand.NewPCG(1, 1))} //nolint:gosec // the same input gives the same plan
	for i, f := range s.folders {
		if !f.pinned {
			a.movable = append(a.movable, i)
			if s.before[f.home].excess() > 0 {
				a.stressed = append(a.stressed, i)
			}
		}
	}
	for round := 0; round < rounds && len(a.stressed) > 0 && ctx.Err() == nil; round++ {
		g := s.strict
		if !s.met && round%3 != 0 {
			g = s.lenient
		}
		a.layout = s.layout(s.best)
		if at := a.round(ctx, g, [...]float64{0.03, 0.01, 0.1, 0.003}[round%4]); at != nil {
			s.offer(at)
		}
	}
}

// round returns the best assignment that it saw within the goal, if any. It
// starts at a temperature of warmth times the cost of the moves.
func (a *annealer) round(ctx context.Context, g goal, warmth float64) (best []int) {
	w := a.settings.Weights
	scale := max(a.effort(), (w.Load+w.Space+w.Moved+w.Entries)/4)
	stages := 1 + min(maxSteps, stepsPerChoice*len(a.movable)*len(a.use))/stage
	temperature, cooling := warmth*scale, math.Pow(0.01, 1/float64(stages))
	penalty, least := 10*scale+2*g.price, math.Inf(1)
	cost, breach := a.judge(g)
	for ; stages > 0 && ctx.Err() == nil; stages-- {
		for range stage {
			a.propose()
			if len(a.undo) == 0 {
				continue
			}
			c, b := a.judge(g)
			if c-cost+penalty*(b-breach) > temperature*a.rng.ExpFloat64() {
				a.takeBack()
				continue
			}
			if cost, breach = c, b; breach == 0 && cost < least {
				best, least = append(best[:0], a.at...), cost
			}
		}
		temperature *= cooling
		if breach > 0 {
			penalty = min(penalty*1.1, 1e12)
		} else {
			penalty /= 1.1
		}
	}
	return best
}

// propose moves a folder, and half the time another out of its way.
func (a *annealer) propose() {
	a.undo = a.undo[:0]
	i := a.pick()
	from, to := a.at[i], a.rng.IntN(len(a.use))
	if home := a.folders[i].home; from != home && a.rng.IntN(3) == 0 {
		to = home
	}
	if !a.shift(i, to) || a.rng.IntN(2) == 0 {
		return
	}
	for range 2 * len(a.use) {
		if other := a.pick(); other != i && a.at[other] == to {
			if a.rng.IntN(2) == 0 {
				from = a.rng.IntN(len(a.use))
			}
			a.shift(other, from)
			return
		}
	}
}

func (a *annealer) pick() int {
	if a.rng.IntN(4) == 0 {
		return a.movable[a.rng.IntN(len(a.movable))]
	}
	return a.stressed[a.rng.IntN(len(a.stressed))]
}

// shift moves folder i to s, alone or with its subtree, if it may go there.
func (a *annealer) shift(i, s int) bool {
	if a.at[i] == s || !a.open(i, s) {
		return false
	}
	a.list = append(a.list[:0], i)
	if a.rng.IntN(3) > 0 {
		a.list = a.subtree(a.list[:0], i)
	}
	for _, j := range a.list {
		a.undo = append(a.undo, placing{j, a.at[j]})
		a.put(j, s)
	}
	return true
}

func (a *annealer) takeBack() {
	for k := len(a.undo) - 1; k >= 0; k-- {
		a.put(a.undo[k].folder, a.undo[k].subcluster)
	}
}
