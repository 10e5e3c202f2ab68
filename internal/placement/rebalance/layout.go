package rebalance

import "slices"

// A layout is an assignment of folders to subclusters, with running totals.
type layout struct {
	*model
	at      []int   // by folder
	use     []usage // by subcluster
	moved   int64
	entries int // new ones
}

// home returns the layout in which nothing moves.
func (m *model) home() *layout {
	l := &layout{model: m, at: make([]int, len(m.folders)), use: slices.Clone(m.before)}
	for i, f := range m.folders {
		l.at[i] = f.home
	}
	return l
}

func (m *model) layout(at []int) *layout {
	l := m.home()
	for i, s := range at {
		l.put(i, s)
	}
	return l
}

// above returns where folder i would be without a mount entry of its own.
func (l *layout) above(i int) int {
	f := &l.folders[i]
	switch {
	case f.mount:
		return l.at[i]
	case f.parent == none:
		return f.home
	}
	return l.at[f.parent]
}

// put assigns folder i alone to subcluster s.
func (l *layout) put(i, s int) {
	f, from := &l.folders[i], l.at[i]
	if from == s {
		return
	}
	l.use[from].add(l.demand(i, from), -1)
	l.use[s].add(l.demand(i, s), 1)
	switch f.home {
	case from:
		l.moved += f.bytes
	case s:
		l.moved -= f.bytes
	}
	neighbour := func(at int) {
		switch at {
		case from:
			l.entries++
		case s:
			l.entries--
		}
	}
	if !f.mount {
		neighbour(l.above(i))
	}
	for _, child := range f.children {
		neighbour(l.at[child])
	}
	l.at[i] = s
}

// subtree appends folder i, and the folders below it that a move takes along.
func (l *layout) subtree(list []int, i int) []int {
	list = append(list, i)
	for _, child := range l.folders[i].children {
		if l.at[child] == l.at[i] && !l.folders[child].pinned {
			list = l.subtree(list, child)
		}
	}
	return list
}

func (l *layout) putAll(list []int, s int) {
	for _, i := range list {
		l.put(i, s)
	}
}

// effort returns the terms of the objective that pay for moves.
func (l *layout) effort() float64 {
	return l.perByte*float64(l.moved) + l.perEntry*float64(l.entries)
}

// judge returns the objective, and by how much the goal's ceilings are passed.
func (l *layout) judge(g goal) (cost, breach float64) {
	var peakLoad, peakSpace, excess float64
	for s := range l.use {
		use := &l.use[s]
		if use[load] > peakLoad {
			peakLoad = use[load]
		}
		if use[space] > peakSpace {
			peakSpace = use[space]
		}
		breach += use.over(g.ceiling[s])
		if g.price > 0 {
			excess += use.excess()
		}
	}
	w := &l.settings.Weights
	return w.Load*peakLoad + w.Space*peakSpace + l.effort() + g.price*excess, breach
}
