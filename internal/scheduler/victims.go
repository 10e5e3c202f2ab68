package scheduler

import (
	"cmp"
	"math"
	"slices"
)

// shortlist is how many ways to make room are compared for each container.
const shortlist = 16

// A search finds the cheapest victims for the demands of one review.
type search struct {
	*Core
	budget     int                     // promises left
	expendable map[*queue][]*container // in the order of cheaperToLose; made when first needed
	scratch    []*container
}

// A donor is a queue from which one demand may take.
type donor struct {
	*queue
	listed []*container // each could be taken, with others on its node if need be
	unseen []*container
}

// An option is a way to make room for one container.
type option struct {
	node     *node
	victims  []*container
	priority int     // the victims' highest
	loss     float64 // their work, in millicore-seconds
}

// cheaperToLose puts low priorities first, or the victim would go on to preempt
// them itself; and then the young, which have the least work to lose.
func cheaperToLose(a, b *container) int {
	return cmp.Or(cmp.Compare(a.job.priority, b.job.priority), cmp.Compare(b.serial, a.serial))
}

// preemptFor makes room for all that the demands are owed. It returns false if
// it ran out of victims.
func (s *search) preemptFor(demands []demand) bool {
	found := true
	for _, d := range demands {
		if s.budget == 0 || !s.isOwed(d) {
			continue
		}
		donors := s.donorsTo(d)
		for s.budget > 0 && s.isOwed(d) {
			if len(donors) == 0 {
				found = false
				break
			}
			richest := slices.MaxFunc(donors, func(a, b *donor) int { return cmp.Compare(s.excess(a.queue), s.excess(b.queue)) })
			o := s.cheapest(d, richest)
			if o.node == nil {
				donors = without(donors, richest)
				continue
			}
			// A large victim may leave room for more than one.
			for victims := o.victims; s.budget > 0 && s.isOwed(d) && d.suffice(victims, o.node) && d.takerOn(o.node) != nil; victims = nil {
				s.preempt(d, o.node, victims)
				s.budget--
			}
		}
	}
	return found
}

// excess is how far q would still be over its share.
func (s *search) excess(q *queue) float64 {
	return dominant(q.held.Sub(q.doomed), s.scale) - dominant(q.share, s.scale)
}

func (s *search) donorsTo(d demand) (donors []*donor) {
	if !s.couldHold(d.lane.shape.size) {
		return nil
	}
	if s.expendable == nil {
		s.expendable = make(map[*queue][]*container)
		for _, v := range s.granted {
			s.expendable[v.job.queue] = append(s.expendable[v.job.queue], v)
		}
		for _, list := range s.expendable {
			slices.SortFunc(list, cheaperToLose)
		}
	}
	for _, q := range s.queues {
		if own := q == d.lane.queue; own && d.ground == byPriority || !own && d.ground != byPriority && !q.short {
			donors = append(donors, &donor{queue: q, unseen: s.expendable[q]})
		}
	}
	return donors
}

// cheapest returns the best option that starts from one of the donor's most
// expendable containers. Its node is nil if there is none.
func (s *search) cheapest(d demand, from *donor) (best option) {
	viable := func(v *container) bool {
		o := s.optionFrom(d, v)
		if o.node != nil && (best.node == nil || cmp.Or(cmp.Compare(o.priority, best.priority), cmp.Compare(o.loss, best.loss)) < 0) {
			best = o
		}
		return o.node != nil
	}
	from.listed = slices.DeleteFunc(from.listed, func(v *container) bool { return !viable(v) })
	for ; len(from.listed) < shortlist && len(from.unseen) > 0; from.unseen = from.unseen[1:] {
		if v := from.unseen[0]; viable(v) {
			from.listed = append(from.listed, v)
		}
	}
	return best
}

// optionFrom takes first, and as many of its neighbours as it must.
func (s *search) optionFrom(d demand, first *container) option {
	n := first.node
	if first.doomedBy != nil || !s.mayTake(d, first, nil) || !s.isOpenTo(d, n) {
		return option{}
	}
	s.scratch = append(append(s.scratch[:0], first), n.containers...)
	slices.SortFunc(s.scratch[1:], cheaperToLose)
	victims, ok := s.victimsAmong(s.scratch, d, n)
	if !ok {
		return option{}
	}
	o := option{node: n, victims: victims, priority: math.MinInt}
	for _, v := range victims {
		o.priority = max(o.priority, v.job.priority)
		o.loss += float64(v.Resources.MilliCores) * s.now.Sub(v.started).Seconds()
	}
	return o
}

// isOpenTo reports whether d may preempt on n. A node serves one demand at a
// time, whose victims all have the same notice; and only a guarantee outranks
// the claim of a starving shape.
func (s *search) isOpenTo(d demand, n *node) bool {
	if p := n.preemption; p != nil {
		return p.demand == d && p.begun.Equal(s.now)
	}
	return d.lane.shape.size.Within(n.Headroom) && (n.claimant == nil || n.claimant == d.lane.shape || d.ground == byGuarantee)
}
