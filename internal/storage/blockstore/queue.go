package blockstore

import "math"

// Active returns how many of the store's own calls are at work on the disk.
func (d *Disk) Active() int { return int(d.active.Load()) }

// SetQueue tells the store how many requests wait for the disk, anyone's.
func (d *Disk) SetQueue(length float64) {
	d.store.space.mu.Lock()
	defer d.store.space.mu.Unlock()
	d.queue = length
}

// Queue returns the shortest queue among the disks with room, or zero if there
// is none. It does not touch a disk.
func (s *Store) Queue() float64 {
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	shortest, found := 0.0, false
	for _, d := range s.disks {
		if d.room() > 0 && (!found || d.queue < shortest) {
			shortest, found = d.queue, true
		}
	}
	return shortest
}

// choose returns the least loaded disk with room for need bytes, and of several
// the roomiest; or nil. The caller holds space.mu.
func choose(disks []*Disk, need int64) (best *Disk) {
	var least int
	for _, d := range disks {
		if d.failed.Load() || d.room() < need {
			continue
		}
		// The queue lags, so alone it would send a whole burst to one disk.
		load := int(math.Round(d.queue)) + d.Active()
		if best == nil || load < least || load == least && d.room() > best.room() {
			best, least = d, load
		}
	}
	return best
}
