package durability

import (
	"cmp"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/sim/outage"
)

type event struct {
	at   time.Duration
	what change
	node int32
}

type change int

const (
	wiped   change = iota
	noticed        // the server learns that the node's copies are gone
	returned
)

// timeline returns the events of outages, which are sorted, in order. A loss is
// noticed when the node is given up for dead, or when it returns empty.
func timeline(outages []outage.Outage, deadAfter time.Duration) []event {
	events := make([]event, 0, 3*len(outages))
	for _, o := range outages {
		events = append(events,
			event{o.Down, wiped, o.Node},
			event{o.Down + min(deadAfter, o.Up-o.Down), noticed, o.Node},
			event{o.Up, returned, o.Node})
	}
	slices.SortStableFunc(events, func(a, b event) int { return cmp.Compare(a.at, b.at) })
	return events
}
