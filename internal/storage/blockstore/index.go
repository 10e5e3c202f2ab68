package blockstore

import "sync"

// index has the replicas, on whichever disk, of the blocks with one folder number.
type index struct {
	store *Store

	mu       sync.Mutex // never held across disk I/O; taken before space.mu
	replicas map[uint64]entry
	handles  map[uint64]*handle
	// unsettled has the blocks whose names on disk an error has left in doubt.
	unsettled map[uint64]bool
}

func (x *index) appendReplicas(list []Replica) []Replica {
	x.mu.Lock()
	defer x.mu.Unlock()
	for id, e := range x.replicas {
		list = append(list, Replica{ID: id, Gen: e.gen, Length: e.length, Damaged: e.damaged})
	}
	return list
}

// put records a replica and the space that it takes. The caller holds mu.
func (x *index) put(id uint64, e entry) {
	if old, ok := x.replicas[id]; ok {
		x.store.disks[old.disk].grow(-footprint(old.length))
	}
	x.store.disks[e.disk].grow(footprint(e.length))
	x.replicas[id] = e
}

// forget undoes put, and tells the block's readers. The caller holds mu.
func (x *index) forget(id uint64) (existed bool) {
	e, ok := x.replicas[id]
	if !ok {
		return false
	}
	delete(x.replicas, id)
	x.store.disks[e.disk].grow(-footprint(e.length))
	if h := x.handles[id]; h != nil {
		h.epoch++
	}
	return true
}

// forgetDisk forgets the replicas on d, and counts them. It waits for no
// handle, whose holder may be stuck on that very disk.
func (x *index) forgetDisk(d *Disk) (n uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for id, e := range x.replicas {
		if e.disk == d.number && x.forget(id) {
			n++
		}
	}
	return n
}

// merge takes in the replicas of a disk that has just been opened, and removes
// the worse file of a block that another disk has too. The store is not in use.
func (x *index) merge(found map[uint64]entry) {
	for id, e := range found {
		if other, twice := x.replicas[id]; twice {
			h := x.store.acquire(id)
			if other.beats(e) || !e.beats(other) && h.younger(other, e) {
				e, other = other, e
			}
			h.disk(other).grow(-footprint(other.length))
			// No sync is needed: a file that comes back loses again.
			_ = h.unsettleOn(h.disk(other).fs.Remove(h.path(other)))
			h.release()
		}
		x.replicas[id] = e
	}
}

// younger reports whether a's file was written after b's. Of two equal copies
// the older is the one whose disk had failed.
func (h *handle) younger(a, b entry) bool {
	infoA, errA := h.disk(a).fs.Stat(h.path(a))
	infoB, errB := h.disk(b).fs.Stat(h.path(b))
	return errB != nil || errA == nil && infoA.ModTime().After(infoB.ModTime())
}
