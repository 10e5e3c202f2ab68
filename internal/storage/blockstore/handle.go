package blockstore

import (
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/fallow/fallow/internal/fault"
)

var (
	errAbsent     = fault.Newf(fs.ErrNotExist, "no replica on this node")
	errVanished   = fault.Newf(fs.ErrNotExist, "the replica's file has vanished")
	errDamaged    = fault.Newf(fault.ErrCorrupt, "the replica is damaged")
	errDiskFailed = fault.Newf(fault.ErrUnavailable, "the replica's disk has failed")
	// errChanged tells a reader that what it failed to read has been cut or
	// replaced since it looked, and that it should look again.
	errChanged = errors.New("the replica has changed")
)

// handle is what the calls at work on one block share. It lives only as long as
// they do, so that an idle replica costs no more than its entry.
type handle struct {
	id    uint64
	store *Store
	index *index

	// turn is held by the one writer, for its whole call.
	turn chan struct{}
	// reserved is the space set aside for the holder of turn, on target.
	reserved int64
	target   *Disk

	// naming is held to change the file's name and its entry together. Nobody
	// holds it while data moves.
	naming sync.Mutex

	// unwanted is a generation up to which a replica that is being made is not to stay.
	unwanted atomic.Uint64

	// These are guarded by index.mu.
	users int
	epoch int // rises when bytes that the entry covered may no longer match it
}

// acquire returns a block's handle, which the caller must release.
func (s *Store) acquire(id uint64) *handle {
	d := &s.indexes[folderOf(id)]
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.handles[id]
	if h == nil {
		h = &handle{id: id, store: s, index: d, turn: make(chan struct{}, 1)}
		d.handles[id] = h
	}
	h.users++
	return h
}

func (h *handle) release() {
	h.index.mu.Lock()
	defer h.index.mu.Unlock()
	if h.users--; h.users == 0 {
		delete(h.index.handles, h.id)
	}
}

func (h *handle) disk(e entry) *Disk { return h.store.disks[e.disk] }

func (h *handle) folder(e entry) *folder { return &h.disk(e).folders[folderOf(h.id)] }

func (h *handle) path(e entry) string { return h.folder(e).join(fileName(h.id, e)) }

func (h *handle) lookup() (e entry, epoch int, ok bool) {
	h.index.mu.Lock()
	defer h.index.mu.Unlock()
	e, ok = h.index.replicas[h.id]
	return e, h.epoch, ok
}

// set records the replica's entry, unless its disk has failed. The caller holds
// naming, and says whether e takes back any bytes of the entry before it.
func (h *handle) set(e entry, rewritten bool) error {
	h.index.mu.Lock()
	defer h.index.mu.Unlock()
	if h.disk(e).failed.Load() {
		return errDiskFailed
	}
	h.index.put(h.id, e)
	if rewritten {
		h.epoch++
	}
	return nil
}

// drop forgets the replica. The caller holds naming.
func (h *handle) drop() (existed bool) {
	h.index.mu.Lock()
	defer h.index.mu.Unlock()
	return h.index.forget(h.id)
}

// vanished forgets a replica whose file is not there. The caller holds naming.
func (h *handle) vanished() error {
	if h.drop() {
		h.store.damage.Add(1)
	}
	return errVanished
}

// blame judges a failure to read the replica as it was at epoch. If the replica
// is at fault, it is marked as damaged.
func (h *handle) blame(epoch int, cause error) error {
	if isStarved(cause) {
		return fault.Newf(fault.ErrUnavailable, "%v", cause)
	}
	// Looking first spares an overtaken reader the wait for a writer's rename.
	if _, now, _ := h.lookup(); now != epoch {
		return errChanged
	}
	e, renamed, err := h.mark(epoch)
	if err != nil {
		return err
	}
	h.disk(e).suspect.Store(true)
	if renamed {
		_ = h.folder(e).sync()
	}
	return fault.Newf(fault.ErrCorrupt, "%v: %v", errDamaged, cause)
}

// mark records damage found at epoch. A failing disk may not take or keep the
// new name; then the damage has to be found again after a restart.
func (h *handle) mark(epoch int) (e entry, renamed bool, err error) {
	h.naming.Lock()
	defer h.naming.Unlock()
	old, now, _ := h.lookup()
	if now != epoch {
		return entry{}, false, errChanged
	}
	e = old
	e.damaged, e.marked = true, true
	renamed = !old.marked && h.disk(e).fs.Rename(h.path(old), h.path(e)) == nil
	e.marked = old.marked || renamed
	if h.set(e, false) != nil {
		return entry{}, false, errChanged
	}
	if !old.damaged {
		h.store.damage.Add(1)
	}
	return e, renamed, nil
}
