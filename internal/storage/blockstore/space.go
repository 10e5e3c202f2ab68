package blockstore

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/dustin/go-humanize"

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
	return (fileOffset(length) + pageSize - 1) / pageSize * pageSize
}

// space accounts for the disk space that the store takes and may take.
type space struct {
	limit int64

	mu       sync.Mutex // never held across disk I/O
	stored   int64      // by replicas
	reserved int64      // for writes under way
	// ceiling is what could be stored before the disk is down to its floor, if
	// the tenant's use stays as it was last seen.
	ceiling int64
}

// SetLimit changes how much space is lent. Replicas beyond it stay.
func (s *Store) SetLimit(limit int64) {
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	s.space.limit = limit
}

// Space returns the bytes taken by replicas and by writes under way, and how
// many more both the limit and the disk allow. It does not touch the disk.
func (s *Store) Space() (used, free int64) {
	sp := &s.space
	sp.mu.Lock()
	defer sp.mu.Unlock()
	used = sp.stored + sp.reserved
	return used, max(0, min(sp.limit, sp.ceiling)-used)
}

// RefreshSpace asks the disk how much room it has. Between calls the store
// follows its own use, but not the tenant's.
func (s *Store) RefreshSpace() error {
	sp := &s.space
	sp.mu.Lock()
	stored := sp.stored
	sp.mu.Unlock()

	ceiling := int64(math.MaxInt64)
	usage, err := s.fs.GetDiskUsage(s.dir)
	switch {
	case err == nil:
		ceiling = stored + int64(usage.AvailBytes) - int64(min(usage.TotalBytes/floorShare, maxFloor))
	case !errors.Is(err, vfs.ErrUnsupported):
		return fmt.Errorf("measure the free space under %s: %w", s.dir, err)
	}
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.ceiling = ceiling
	return nil
}

// checkFull turns the disk's report that it is full into fault.ErrNoSpace, and
// returns any other error as it is.
func (s *Store) checkFull(err error) error {
	if !isAny(err, syscall.ENOSPC, syscall.EDQUOT) {
		return err
	}
	_ = s.RefreshSpace() // to refuse the next write before it starts
	return fault.Newf(fault.ErrNoSpace, "the disk is full: %v", err)
}

func (sp *space) add(stored, reserved int64) {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	sp.stored += stored
	sp.reserved += reserved
}

// reserve sets n bytes aside for a writer that will first free some.
func (h *handle) reserve(n, freed int64) error {
	sp := &h.store.space
	sp.mu.Lock()
	defer sp.mu.Unlock()
	switch used, need := sp.stored+sp.reserved, n-freed; {
	case need <= 0:
	case need > sp.limit-used:
		return fault.Newf(fault.ErrNoSpace, "no space for %s more: %s of the %s lent to Fallow on this node is in use",
			size(need), size(used), size(sp.limit))
	case need > sp.ceiling-used:
		return fault.Newf(fault.ErrNoSpace, "no space for %s more: the disk is nearly full, with %s of the %s lent to Fallow in use",
			size(need), size(used), size(sp.limit))
	}
	sp.reserved += n
	h.reserved = n
	return nil
}

// spend ends the writer's reservation, the replicas having grown by n bytes.
func (h *handle) spend(n int64) {
	h.store.space.add(n, -h.reserved)
	h.reserved = 0
}

func size(n int64) string { return humanize.IBytes(uint64(max(0, n))) }
