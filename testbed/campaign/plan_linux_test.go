package campaign

import (
	"math/rand/v2"
	"slices"
	"time"
)

// A round begins with a cluster that is whole. That is the budget: only then is
// data destroyed, and only in one environment. The faults that follow destroy
// nothing that is synced, but for one server's copy of the state at a time.
type round struct {
	damage []fault   // at once
	lanes  [][]fault // side by side, each in order
	finale []fault   // after those
}

func (r round) faults() []fault { return slices.Concat(r.damage, slices.Concat(r.lanes...), r.finale) }

const agentLanes = 3

// A deck deals kinds at random, but each once before any comes again.
type deck struct {
	kinds, left []*kind
}

type planner struct {
	rng                     *rand.Rand
	servers, links, onNodes deck
}

// plan returns rounds with at least n faults in all, each lane taking about span.
func plan(seed uint64, n int, span time.Duration, sandboxed bool) (rounds []round) {
	possible := func(kinds []*kind) deck {
		return deck{kinds: slices.DeleteFunc(slices.Clone(kinds), func(k *kind) bool { return k.sandboxed && !sandboxed })}
	}
	p := planner{rand.New(rand.NewPCG(seed, 0)), possible(serverKinds), possible(linkKinds), possible(agentKinds)}
	for i := 0; n > 0; i++ {
		var r round
		victim := p.rng.IntN(agentCount)
		switch sibling := victim - victim%envSize + (victim+1)%envSize; i % 3 {
		case 0:
			r.damage = []fault{p.fault(flipBits, sibling, 0), p.fault(wipeNode, victim, time.Second)}
			if sandboxed && i%2 == 1 {
				r.damage[1].kind = wipeShakily
			}
		case 1:
			r.damage = []fault{p.fault(wipeEnv, victim, time.Second)}
		case 2:
			r.damage = []fault{p.fault(flipBits, victim, 0), p.fault(flipBits, sibling, 0)}
		}

		anyTarget := p.rng.Perm(serverCount * clientCount)
		r.lanes = [][]fault{
			p.lane(&p.servers, anyTarget, span, 5*time.Second, 6*time.Second),
			p.lane(&p.links, anyTarget, span, 3*time.Second, 3*time.Second),
		}
		// No agent is in two lanes, or in one while it is being wiped.
		spared := slices.DeleteFunc(p.rng.Perm(agentCount), func(a int) bool { return i%3 != 2 && a/envSize == victim/envSize })
		for targets := range slices.Chunk(spared, (len(spared)+agentLanes-1)/agentLanes) {
			r.lanes = append(r.lanes, p.lane(&p.onNodes, targets, span, 2*time.Second, 2*time.Second))
		}
		if sandboxed && i%4 == 0 {
			r.finale = []fault{p.fault(blackout, 0, 0)}
		}
		rounds, n = append(rounds, r), n-len(r.faults())
	}
	return rounds
}

func (p *planner) fault(k *kind, target int, hold time.Duration) fault {
	return fault{kind: k, target: target, hold: hold, seed: p.rng.Uint64()}
}

// lane deals faults that last up to hold, with up to pause between them. A few
// last until a node is taken for dead, and fewer until connections time out.
func (p *planner) lane(d *deck, targets []int, span, hold, pause time.Duration) (faults []fault) {
	for left := span; left > time.Second && len(d.kinds) > 0; {
		if len(d.left) == 0 {
			d.left = slices.Clone(d.kinds)
			p.rng.Shuffle(len(d.left), func(i, j int) { d.left[i], d.left[j] = d.left[j], d.left[i] })
		}
		f := p.fault(d.left[0], targets[p.rng.IntN(len(targets))], hold/10+p.upTo(hold*9/10))
		switch luck := p.rng.IntN(48); {
		case luck == 0:
			f.hold = span
		case luck < 3:
			f.hold = deadAfter + 2*time.Second
		}
		f.pause = p.upTo(min(pause, left/2))
		f.hold = min(f.hold, left-f.pause)
		faults, d.left, left = append(faults, f), d.left[1:], left-f.hold-f.pause
	}
	return faults
}

func (p *planner) upTo(d time.Duration) time.Duration { return time.Duration(p.rng.Int64N(int64(d))) }
