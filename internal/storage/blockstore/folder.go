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

// folder is one subfolder of one disk.
type folder struct {
	disk *Disk
	dir  string

	making sync.Mutex
	made   bool // the folder's own name is durable

	syncs syncGroup
}

func (d *folder) join(name string) string { return d.disk.fs.PathJoin(d.dir, name) }

// create makes a file in the folder, and first the folder if it is new or has
// vanished.
func (d *folder) create(path string) (vfs.File, error) {
	if err := d.make(false); err != nil {
		return nil, err
	}
	f, err := create(d.disk.fs, path)
	if !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	if err := d.make(true); err != nil {
		return nil, err
	}
	return create(d.disk.fs, path)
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
	disk := d.disk
	if _, err := disk.fs.Stat(disk.fs.PathJoin(disk.dir, formatFile)); err != nil {
		return err
	}
	if err := disk.fs.MkdirAll(d.dir, dirMode); err != nil {
		return err
	}
	err := syncDir(disk.fs, disk.dir)
	d.made = err == nil
	return err
}

// sync makes durable every change of name made before the call.
func (d *folder) sync() error {
	return d.syncs.do(func() error { return syncDir(d.disk.fs, d.dir) })
}

// remove durably removes files that others have superseded. The caller has
// synced the others' names.
func (d *folder) remove(names ...string) error {
	if len(names) == 0 {
		return nil
	}
	for _, name := range names {
		if err := d.disk.fs.Remove(d.join(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return d.sync()
}
