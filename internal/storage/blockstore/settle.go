package blockstore

import (
	"errors"
	"io/fs"
)

// unsettleOn returns err, and if there is one, notes that a crash could bring
// back another name or file for the block than the index has.
func (h *handle) unsettleOn(err error) error {
	if err != nil {
		h.index.mu.Lock()
		defer h.index.mu.Unlock()
		h.index.unsettled[h.id] = true
	}
	return err
}

// settle finishes what a failed writer left undone, so that the next one starts
// from disks that durably agree with the index.
func (h *handle) settle() error {
	x := h.index
	x.mu.Lock()
	unsettled := x.unsettled[h.id]
	x.mu.Unlock()
	if !unsettled {
		return nil
	}

	// The name that stays is durable before any other goes.
	for _, step := range []func(*folder) error{(*folder).sync, h.removeOthers} {
		for _, d := range h.store.disks {
			if d.failed.Load() {
				continue
			}
			if err := step(&d.folders[folderOf(h.id)]); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return d.judge(err)
			}
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.unsettled, h.id)
	return nil
}

// removeOthers removes the block's files in d beside the one in the index.
func (h *handle) removeOthers(d *folder) error {
	h.naming.Lock()
	defer h.naming.Unlock()
	names, err := d.disk.fs.List(d.dir)
	if err != nil {
		return err
	}
	current, _, exists := h.lookup()
	var others []string
	for _, name := range names {
		id, _, ok := parseFileName(name)
		if ok && id == h.id && (!exists || d != h.folder(current) || name != fileName(id, current)) {
			others = append(others, name)
		}
	}
	return d.remove(others...)
}
