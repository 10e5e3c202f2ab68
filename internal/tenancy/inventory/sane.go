package inventory

import (
	"fmt"
	"io/fs"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy"
)

// What one node says goes into sums and draws over all of them, which a figure that
// is absurd or not a number would spoil.
const (
	maxFigure     = 1 << 50 // bytes, or thousandths of a core
	maxOvercommit = 64
	maxTrouble    = 1000 // characters
)

func (d Description) check() error {
	if c := d.Capacity; min(c.MilliCores, c.Memory) >= 0 && max(c.MilliCores, c.Memory) <= maxFigure &&
		d.Reserve >= 0 && d.Reserve <= 1 && d.Overcommit >= 0 && d.Overcommit <= maxOvercommit {
		return nil
	}
	return fault.Newf(fs.ErrInvalid, "no node has %g cores and %d bytes of memory, with a reserve of %g and an overcommit of %g",
		float64(d.Capacity.MilliCores)/1000, d.Capacity.Memory, d.Reserve, d.Overcommit)
}

// sane returns s within bounds. A node is not dropped for one bad reading.
func (s Status) sane() Status {
	upTo := func(x, most float64) float64 {
		if x <= most { // and so not NaN
			return max(x, 0)
		}
		return most
	}
	bounded := func(n int64) int64 { return min(max(n, 0), maxFigure) }
	s.Usage.CPU, s.Usage.Memory, s.DiskQueue = upTo(s.Usage.CPU, 1), upTo(s.Usage.Memory, 1), upTo(s.DiskQueue, maxFigure)
	s.Headroom = tenancy.Resources{MilliCores: bounded(s.Headroom.MilliCores), Memory: bounded(s.Headroom.Memory)}
	s.SpaceUsed, s.SpaceFree, s.SpaceOver = bounded(s.SpaceUsed), bounded(s.SpaceFree), bounded(s.SpaceOver)
	if len(s.Trouble) > maxTrouble {
		s.Trouble = fmt.Sprintf("%.*s", maxTrouble, s.Trouble)
	}
	return s
}
