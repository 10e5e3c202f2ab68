package scheduler

import (
	"slices"
	"sort"
)

// Each shape logs the nodes that have virtual room for it, anew whenever they
// change, and each of its lines remembers how far into the log it has found
// nothing. So a heartbeat costs a line one look at one node, and costs nothing
// if that node is full.

// A vacancy is a node's virtual room, until the node next changes.
type vacancy struct {
	node    *node
	version uint64  // the node's
	load    float64 // likewise
	serial  uint64  // its place in the log, from 1
}

func (v vacancy) stands() bool { return v.version == v.node.version }

type vacancies struct {
	log   []vacancy
	count uint64 // of all that were ever logged
	kept  int    // by the last sweep
}

// offer logs n if it has virtual room for s.
func (vs *vacancies) offer(n *node, s *shape) {
	if !n.isVacantFor(s) {
		return
	}
	if len(vs.log) > 2*vs.kept {
		vs.log = slices.DeleteFunc(vs.log, func(v vacancy) bool { return !v.stands() })
		vs.kept = len(vs.log)
	}
	vs.count++
	vs.log = append(vs.log, vacancy{n, n.version, n.load(), vs.count})
}

// advertise must follow every change to n's spare room or its offer.
func (c *Core) advertise(n *node) {
	if !n.overcommits() {
		return
	}
	c.overcommitted = true
	for _, s := range c.shapes {
		if s.vacancies != nil {
			s.vacancies.offer(n, s)
		}
	}
}

// hasVacancies reports whether any node has virtual room for s. It starts the
// log, which shapes that find real room never need.
func (c *Core) hasVacancies(s *shape) bool {
	if !c.overcommitted {
		return false
	}
	if s.vacancies == nil {
		s.vacancies = &vacancies{kept: len(c.nodes)}
		for n := range c.liveNodes() {
			s.vacancies.offer(n, s)
		}
	}
	vs := s.vacancies
	for len(vs.log) > 0 && !vs.log[len(vs.log)-1].stands() {
		vs.log = vs.log[:len(vs.log)-1]
	}
	return len(vs.log) > 0
}

// unseen returns the part of the log that may suit l.
func (l *line) unseen() []vacancy {
	log := l.shape.vacancies.log
	if len(log) == 0 || log[len(log)-1].serial <= l.seen {
		return nil
	}
	return log[sort.Search(len(log), func(i int) bool { return log[i].serial > l.seen }):]
}

// findsVacancy moves l on to the first vacancy that suits it, if there is one.
// Room that is too risky now gets another look with its node's next heartbeat.
func (c *Core) findsVacancy(l *line) bool {
	for _, v := range l.unseen() {
		if v.stands() && c.suits(l.requests[0], v.node) {
			return true
		}
		l.seen = v.serial
	}
	return false
}
