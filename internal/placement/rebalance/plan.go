package rebalance

import (
	"fmt"
	"slices"
)

// plan turns an assignment into the steps that reach it.
func (m *model) plan(at []int, optimal bool) Plan {
	l := m.layout(at)
	p := Plan{
		Before: m.subclusters, After: slices.Clone(m.subclusters), Bytes: l.moved,
		EntriesBefore: m.mounts, EntriesAfter: m.mounts + l.entries, Optimal: optimal,
	}
	bytes, loads := make([]int64, len(at)), make([]float64, len(at)) // with what is taken along
	for i, f := range slices.Backward(m.folders) {
		bytes[i] += f.bytes
		loads[i] += f.load
		from, to := &p.After[f.home], &p.After[at[i]]
		switch {
		case f.parent != none && at[f.parent] == at[i]:
			bytes[f.parent] += bytes[i]
			loads[f.parent] += loads[i]
		case from != to:
			p.Moves = append(p.Moves, Move{Path: f.path, From: from.Name, To: to.Name, Bytes: bytes[i], Load: loads[i]})
			from.Used, from.Load = from.Used-bytes[i], max(0, from.Load-loads[i])
			to.Used, to.Load = to.Used+bytes[i], to.Load+loads[i]
		case f.parent != none:
			p.Keep = append(p.Keep, Entry{Path: f.path, Subcluster: from.Name})
		}
	}
	slices.Reverse(p.Keep)
	for _, short := range l.shortages() {
		p.Over = append(p.Over, Overload{
			Subcluster: m.subclusters[short.subcluster].Name,
			Watermark:  [...]string{load: "load", space: "space"}[short.resource],
			Reason:     l.explain(short, optimal),
		})
	}
	return p
}

// explain says why a shortage remains, and what would help.
func (l *layout) explain(short shortage, optimal bool) string {
	s, r := short.subcluster, short.resource
	if l.fixed[s][r] > 1+rounding {
		return fmt.Sprintf("what cannot move (pinned, pruned or in no folder) is %.0f%% of the watermark by itself", 100*l.fixed[s][r])
	}
	var used, allowed float64
	for _, sub := range l.subclusters {
		switch {
		case sub.Capacity == 0:
		case r == load:
			used, allowed = used+sub.Load, allowed+l.settings.LoadWatermark
		default:
			used, allowed = used+float64(sub.Used), allowed+float64(sub.Capacity)*l.settings.SpaceWatermark
		}
	}
	if used > allowed {
		return fmt.Sprintf("the subclusters together are at %.0f%% of the watermark; add a subcluster or raise the watermark", 100*used/allowed)
	}
	for i, f := range l.folders {
		if l.at[i] == s && !f.pinned && l.tooLarge(i, r) {
			return fmt.Sprintf("%s would put any subcluster over the watermark; divide it into folders, or spread it", f.path)
		}
	}
	if optimal {
		return "no arrangement of whole folders meets every watermark; divide large folders or add a subcluster"
	}
	return "no arrangement that meets every watermark was found; allow more time, divide large folders or add a subcluster"
}

func (m *model) tooLarge(i int, r resource) bool {
	for s, fixed := range m.fixed {
		if m.open(i, s) && fixed[r]+m.demand(i, s)[r] <= 1+rounding {
			return false
		}
	}
	return true
}
