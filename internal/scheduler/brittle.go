package scheduler

import (
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

// A job that loses a container to another queue may pass the loss on, by
// preempting a job of lower priority. If that one's container is larger, their
// queue ends up with less than the other meant to leave it. It may then have a
// demand on the room that it lost, and the two could go round for ever.
//
// A queue in which that has happened is brittle, for as long as the job lasts:
// when others take from it, they may not count on any container that their victim
// outranks. Treating every queue so would let a few tasks of high priority, one on
// each node, keep a large task from its guarantee.

// noteKills must precede the killing of p's victims.
func (p *preemption) noteKills() {
	if p.ground == byPriority {
		i := slices.IndexFunc(p.takers, func(j *job) bool { return j.deprived })
		if i < 0 {
			return
		}
		if !heldBy(p.lane.queue, p.victims).Within(p.reserved()) {
			p.takers[i].shrankQueue = true
		}
	}
	for _, v := range p.victims {
		v.job.deprived = true
	}
}

// leftWithout returns what q can be trusted to keep if it loses v, as well as
// its part of the victims that have been chosen.
func (q *queue) leftWithout(v *container, chosen []*container) tenancy.Resources {
	if !q.brittle {
		return q.held.Sub(q.doomed).Sub(heldBy(q, chosen)).Sub(v.Resources)
	}
	var left tenancy.Resources
	for priority, kept := range q.kept {
		if priority >= v.job.priority {
			left = left.Add(kept)
		}
	}
	for _, o := range chosen {
		if o.job.queue == q && o.job.priority >= v.job.priority {
			left = left.Sub(o.Resources)
		}
	}
	return left.Sub(v.Resources)
}

// keep must follow every change to what j holds that is not doomed.
func (j *job) keep(change tenancy.Resources) {
	if kept := j.queue.kept[j.priority].Add(change); kept.MilliCores > 0 {
		j.queue.kept[j.priority] = kept
	} else {
		delete(j.queue.kept, j.priority)
	}
}
