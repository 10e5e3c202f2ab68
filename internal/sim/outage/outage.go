// Package outage says when the nodes of a simulated fleet lose their disks:
// by a model of reimages, or by a log of faults.
package outage

import (
	"cmp"
	"slices"
	"time"
)

// Day is the unit of a simulation's length.
const Day = 24 * time.Hour

// An Outage wipes a node at Down, and returns it empty at Up. Times count from
// the start of the simulation.
type Outage struct {
	Node     int32
	Down, Up time.Duration
}

// merged sorts outages by Down, and joins those of a node that overlap.
func merged(outages []Outage) []Outage {
	slices.SortFunc(outages, func(a, b Outage) int {
		return cmp.Or(cmp.Compare(a.Down, b.Down), cmp.Compare(a.Node, b.Node))
	})
	var kept []Outage
	latest := map[int32]int{}
	for _, o := range outages {
		if i, ok := latest[o.Node]; ok && o.Down <= kept[i].Up {
			kept[i].Up = max(kept[i].Up, o.Up)
			continue
		}
		latest[o.Node] = len(kept)
		kept = append(kept, o)
	}
	return kept
}
