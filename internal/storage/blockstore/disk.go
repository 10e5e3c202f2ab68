package blockstore

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/fault"
)

// MaxDisks is the most disks that a store may have.
const MaxDisks = math.MaxUint8 + 1

const probeFile = "PROBE"

// A Disk is one of a store's folders, which fills and fails by itself.
type Disk struct {
	store   *Store
	number  uint8
	fs      vfs.FS
	dir     string
	folders [folderCount]folder

	usage // guarded by store.space.mu

	active  atomic.Int32 // writes under way, and reads that wait for the disk
	suspect atomic.Bool  // it has given an error since the last Check
	failed  atomic.Bool
}

// Disks returns the disks, failed ones included, in the order of their opening.
func (s *Store) Disks() []*Disk { return s.disks }

// Dir returns the disk's folder.
func (d *Disk) Dir() string { return d.dir }

// Check measures the disk's room and tests that it is still there, and after an
// error also that it can be written. It returns an error if the disk has failed.
// Then the store has forgotten its replicas and counted them as Damage, and will
// not use it again.
func (d *Disk) Check() error {
	err := d.checkFormat()
	if err == nil {
		err = d.measure()
	}
	if err == nil && d.suspect.Swap(false) {
		err = d.probe()
	}
	if err == nil || isFull(err) || isStarved(err) {
		return nil
	}
	d.failed.Store(true)
	var lost uint64
	for i := range d.store.indexes {
		lost += d.store.indexes[i].forgetDisk(d)
	}
	// Only now, for whoever sees Damage rise must find them gone from List.
	d.store.damage.Add(lost)
	return fmt.Errorf("%w (replicas lost: %d)", err, lost)
}

// probe goes to the disk itself, since a read may be answered from memory.
func (d *Disk) probe() error {
	path := d.fs.PathJoin(d.dir, probeFile)
	f, err := create(d.fs, path)
	if err != nil {
		return err
	}
	if _, err = f.Write([]byte{0}); err == nil {
		err = f.Sync()
	}
	closeQuietly(f)
	return errors.Join(err, d.fs.Remove(path))
}

// judge turns the disk's report that it is full into fault.ErrNoSpace, and
// returns any other error as it is, having noted it for Check.
func (d *Disk) judge(err error) error {
	if isFull(err) {
		_ = d.measure() // to refuse the next write before it starts
		return fault.Newf(fault.ErrNoSpace, "the disk is full: %v", err)
	}
	if errors.As(err, new(syscall.Errno)) {
		d.suspect.Store(true)
	}
	return err
}

func isFull(err error) bool { return isAny(err, syscall.ENOSPC, syscall.EDQUOT) }

// isStarved reports whether err is the process's trouble and not the disk's.
func isStarved(err error) bool { return isAny(err, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM) }
