package blockstore

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/dustin/go-humanize"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

const (
	pageSize = 4 << 10
	// The last hundredth of the disk, up to maxFloor, is left to the tenant.
	floorShare = 100
	maxFloor   = 1 << 30
)

// footprint returns the disk space that a replica of this length takes.
func footprint(length int64) int64 {
	return (chunk.FileOffset(length) + pageSize - 1) / pageSize * pageSize
}

// space accounts for the disk space that the store takes and may take.
type space struct {
	mu    sync.Mutex // guards every disk's usage too; never held across disk I/O
	limit int64
}

// usage is one disk's part of the account.
type usage struct {
	stored   int64 // by replicas
	reserved int64 // for writes under way
	// ceiling is what could be stored before the disk is down to its floor, if
	// the tenant's use stays as it was last seen.
	ceiling int64
	// squeezed is set from when the tenant has eaten into the floor until twice
	// the floor is free. Meanwhile the ceiling is that much lower.
	squeezed bool
	queue    float64
}

// SetLimit changes how much space is lent. Replicas beyond it stay, and count
// as Over.
func (s *Store) SetLimit(limit int64) {
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	s.space.limit = limit
}

// Space returns the bytes taken by replicas and by writes under way, and how
// many more both the limit and the disks allow. It does not touch a disk.
func (s *Store) Space() (used, free int64) {
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	used = s.used()
	allowed := max(0, s.space.limit-used)
	for _, d := range s.disks {
		free += min(d.room(), allowed-free)
	}
	return used, free
}

// Over returns the bytes of replicas that the tenant wants back: those beyond
// the limit, or those in its way on disks that it is filling, whichever is more.
// It does not touch a disk.
func (s *Store) Over() int64 {
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	var stored, inTheWay int64
	for _, d := range s.disks {
		stored += d.stored
		if d.squeezed {
			inTheWay += max(0, d.stored-max(0, d.ceiling))
		}
	}
	return max(stored-s.space.limit, inTheWay)
}

// Space is Store.Space for one disk, regardless of the limit.
func (d *Disk) Space() (used, free int64) {
	d.store.space.mu.Lock()
	defer d.store.space.mu.Unlock()
	return d.stored + d.reserved, d.room()
}

// The caller of used and room holds space.mu.
func (s *Store) used() (n int64) {
	for _, d := range s.disks {
		n += d.stored + d.reserved
	}
	return n
}

func (d *Disk) room() int64 {
	if d.failed.Load() {
		return 0
	}
	return max(0, d.ceiling-d.stored-d.reserved)
}

// measure asks the disk how much room it has. Between calls the store follows
// its own use, but not the tenant's.
func (d *Disk) measure() error {
	sp := &d.store.space
	sp.mu.Lock()
	stored := d.stored
	sp.mu.Unlock()

	seen, err := d.fs.GetDiskUsage(d.dir)
	sp.mu.Lock()
	defer sp.mu.Unlock()
	if errors.Is(err, vfs.ErrUnsupported) {
		d.ceiling = math.MaxInt64
		return nil
	} else if err != nil {
		return fmt.Errorf("measure the free space: %w", err)
	}
	// The store fills a disk right down to the floor. If the tenant's next byte
	// counted as a squeeze, copies would come and go for ever.
	free, floor := int64(seen.AvailBytes), int64(min(seen.TotalBytes/floorShare, maxFloor))
	if d.squeezed = free < floor*3/4 || d.squeezed && free < 2*floor; d.squeezed {
		floor *= 2
	}
	d.ceiling = stored + free - floor
	return nil
}

// grow accounts for n more bytes of replicas.
func (d *Disk) grow(n int64) {
	d.store.space.mu.Lock()
	defer d.store.space.mu.Unlock()
	d.stored += n
}

// reserve sets n bytes aside, on the best of the disks, for a writer that will
// first free some there.
func (h *handle) reserve(n, freed int64, disks ...*Disk) error {
	sp := &h.store.space
	sp.mu.Lock()
	defer sp.mu.Unlock()
	used, need := h.store.used(), n-freed
	d := choose(disks, need)
	switch {
	case need > 0 && need > sp.limit-used:
		return fault.Newf(fault.ErrNoSpace, "no space for %s more: %s of the %s lent to Fallow on this node is in use",
			size(need), size(used), size(sp.limit))
	case d == nil && !slices.ContainsFunc(disks, func(d *Disk) bool { return !d.failed.Load() }):
		return errDiskFailed
	case d == nil:
		return fault.Newf(fault.ErrNoSpace, "no space for %s more: the disk is nearly full, with %s of the %s lent to Fallow in use",
			size(need), size(used), size(sp.limit))
	}
	d.reserved += n
	d.active.Add(1)
	h.target, h.reserved = d, n
	return nil
}

// unreserve ends the writer's reservation, if it has one.
func (h *handle) unreserve() {
	if h.target == nil {
		return
	}
	h.store.space.mu.Lock()
	defer h.store.space.mu.Unlock()
	h.target.reserved -= h.reserved
	h.target.active.Add(-1)
	h.target, h.reserved = nil, 0
}

func size(n int64) string { return humanize.IBytes(uint64(max(0, n))) }
