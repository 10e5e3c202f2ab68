package blockstore

import (
	"errors"
	"io/fs"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const folderCount = 256

// folderOf returns the number of a block's subfolder. Ids are sequential, and a
// run of them shares a folder, so that concurrent writers share its syncs.
func folderOf(id uint64) int { return int(id >> 8 % folderCount) }

// folder is one subfolder and the index of its replicas.
type folder struct {
	store *Store
	dir   string

	mu       sync.Mutex // never held across disk I/O
	replicas map[uint64]entry
	handles  map[uint64]*handle
	// unsettled has the blocks whose names on disk an error has left in doubt.
	unsettled map[uint64]bool

	making sync.Mutex
	made   bool // the folder's own name is durable

	syncs syncGroup
}

func (d *folder) join(name string) string { return d.store.fs.PathJoin(d.dir, name) }

func (d *folder) appendReplicas(list []Replica) []Replica {
	d.mu.Lock()
	defer d.mu.Unlock()
	for id, e := range d.replicas {
		list = append(list, Replica{ID: id, Gen: e.gen, Length: e.length, Damaged: e.damaged})
	}
	return list
}

// create makes a file in the folder, and first the folder if it is new or has
// vanished.
func (d *folder) create(path string) (vfs.File, error) {
	if err := d.make(false); err != nil {
		return nil, err
	}
	f, err := create(d.store.fs, path)
	if !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	if err := d.make(true); err != nil {
		return nil, err
	}
	return create(d.store.fs, path)
}

func (d *folder) make(again bool) error {
	d.making.Lock()
	defer d.making.Unlock()
	if d.made && !again {
		return nil
	}
	d.made = false
	// If the whole store is gone its disk may be too, and MkdirAll would start
	// another on whatever lies beneath.
	s := d.store
	if _, err := s.fs.Stat(s.fs.PathJoin(s.dir, formatFile)); err != nil {
		return err
	}
	if err := s.fs.MkdirAll(d.dir, dirMode); err != nil {
		return err
	}
	err := syncDir(s.fs, s.dir)
	d.made = err == nil
	return err
}

// sync makes durable every change of name made before the call.
func (d *folder) sync() error {
	return d.syncs.do(func() error { return syncDir(d.store.fs, d.dir) })
}

// remove durably removes files that others have superseded. The caller has
// synced the others' names.
func (d *folder) remove(names ...string) error {
	if len(names) == 0 {
		return nil
	}
	for _, name := range names {
		if err := d.store.fs.Remove(d.join(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return d.sync()
}
