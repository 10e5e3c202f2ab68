package blockstore

// unsettleOn returns err, and if there is one, notes that a crash could bring
// back another name or file for the block than the index has.
func (h *handle) unsettleOn(err error) error {
	if err != nil {
		h.folder.mu.Lock()
		defer h.folder.mu.Unlock()
		h.folder.unsettled[h.id] = true
	}
	return err
}

// settle finishes what a failed writer left undone, so that the next one starts
// from a disk that durably agrees with the index.
func (h *handle) settle() error {
	d := h.folder
	d.mu.Lock()
	unsettled := d.unsettled[h.id]
	d.mu.Unlock()
	if !unsettled {
		return nil
	}

	if err := d.sync(); err != nil {
		return err
	}
	if err := h.removeOthers(); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.unsettled, h.id)
	return nil
}

// removeOthers removes the block's files beside the one in the index.
func (h *handle) removeOthers() error {
	h.naming.Lock()
	defer h.naming.Unlock()
	names, err := h.store.fs.List(h.folder.dir)
	if err != nil {
		return err
	}
	current, _, exists := h.lookup()
	var others []string
	for _, name := range names {
		id, _, ok := parseFileName(name)
		if ok && id == h.id && (!exists || name != fileName(id, current)) {
			others = append(others, name)
		}
	}
	return h.folder.remove(others...)
}
