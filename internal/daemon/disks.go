package daemon

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/storage/blockserver"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/storage/pagecache"
)

// diskFolder is what the agent makes in each folder of AgentConfig.Disks.
const diskFolder = "fallow-blocks"

// errNotOurs is the operator's mistake, unlike a disk that fails.
var errNotOurs = errors.New("give each agent disk folders of its own")

// disks are the node's block store, and the id that is lost with its data folder.
type disks struct {
	store  *blockstore.Store
	id     string
	idPath string
	locks  []io.Closer
	log    *slog.Logger

	halved []*blockstore.Disk // whose room is lent by half, if no limit is given
	mu     sync.Mutex
	lent   int64
}

// openDisks opens the data folder's blocks, and those of the other disks that can
// be opened. These are marked as owner's, and all as the subcluster's, since block ids mean
// nothing elsewhere.
func openDisks(cfg AgentConfig, dir *folder, owner, subcluster string) (_ *disks, err error) {
	files := vfs.Default
	if cfg.WrapDisk != nil {
		files = cfg.WrapDisk(files)
	}
	if !cfg.KeepCache {
		files = pagecache.Sparing(files)
	}
	files = blockserver.Yielding(files)
	d := &disks{idPath: dir.path("blocks", "DISK"), log: cfg.Log}
	if d.store, err = blockstore.Open(files, dir.path("blocks"), math.MaxInt64); err != nil {
		return nil, err
	}
	if err := mark(dir.path("blocks"), subcluster); err != nil {
		return nil, err
	}
	id, err := readOrMake(d.idPath, func() ([]byte, error) { return []byte(rand.Text()), nil })
	if err != nil {
		return nil, err
	}
	d.id = string(bytes.TrimSpace(id))

	for _, path := range cfg.Disks {
		err := checkMount(dir, path)
		if err == nil {
			err = d.add(files, filepath.Join(path, diskFolder), owner, subcluster)
		}
		if errors.Is(err, errNotOurs) {
			return nil, errors.Join(err, d.close())
		} else if err != nil {
			d.log.Error("cannot open a disk; carrying on without it", "disk", path, "error", err)
		}
	}
	if cfg.Space == DefaultSpace {
		d.halved = d.distinct()
		d.lendHalf()
	} else {
		d.store.SetLimit(cfg.Space)
	}
	return d, nil
}

func (d *disks) add(files vfs.FS, dir, owner, subcluster string) error {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	lock, err := vfs.Default.Lock(filepath.Join(dir, "LOCK"))
	if errors.As(err, new(*fs.PathError)) {
		return err
	} else if err != nil {
		return fmt.Errorf("%s is in use, or given twice (%w); %w", dir, err, errNotOurs)
	}
	d.locks = append(d.locks, lock)
	found, err := readOrMake(filepath.Join(dir, "OWNER"), func() ([]byte, error) { return []byte(owner + "\n"), nil })
	if err != nil {
		return err
	}
	if found := string(bytes.TrimSpace(found)); found != owner {
		return fmt.Errorf("%s holds blocks of %.200s, not of %s; erase it, or %w", dir, found, owner, errNotOurs)
	}
	if err := mark(dir, subcluster); err != nil {
		return err
	}
	return d.store.Add(files, dir)
}

// checkMount keeps the bare mount point of a missing disk from being taken for a
// new disk, which would fill the file system beneath. The data folder lists the
// disks that have been seen to be mount points.
func checkMount(dir *folder, path string) error {
	path, err := filepath.Abs(path)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return err
	}
	list := dir.path("mounts.json")
	var mounts []string
	if text, err := os.ReadFile(list); err == nil {
		if err := json.Unmarshal(text, &mounts); err != nil {
			return fmt.Errorf("%s: %w", list, err)
		}
	}
	mounted, known := deviceOf(path) != deviceOf(filepath.Dir(path)), slices.Contains(mounts, path)
	switch {
	case mounted && !known:
		text, _ := json.Marshal(append(mounts, path)) // strings always encode
		// A full data folder is no reason to give up another disk.
		_ = atomicfile.Write(list, text)
	case known && !mounted:
		if _, err := os.Stat(filepath.Join(path, diskFolder)); err != nil {
			return fmt.Errorf("nothing is mounted there any more; to use it as it is, make the folder %s in it", diskFolder)
		}
	}
	return nil
}

// distinct returns one disk of each file system, since those on one have the same room.
func (d *disks) distinct() (disks []*blockstore.Disk) {
	seen := map[uint64]bool{}
	for _, disk := range d.store.Disks() {
		if device := deviceOf(disk.Dir()); seen[device] {
			d.log.Warn("a disk shares its file system with another, and will fill and fail with it", "disk", disk.Dir())
		} else {
			seen[device] = true
			disks = append(disks, disk)
		}
	}
	return disks
}

// lendHalf raises the limit to half of what the disks hold and have room for, so that
// it does not stay as low as it was at a start on a full disk. It need not lower it:
// the store gives way to a tenant that fills a disk.
func (d *disks) lendHalf() {
	var total int64
	for _, disk := range d.store.Disks() {
		used, free := disk.Space()
		if total += used; slices.Contains(d.halved, disk) {
			total += free
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.lent = max(d.lent, total/2)
	d.store.SetLimit(d.lent)
}

func (d *disks) close() (err error) {
	for _, lock := range d.locks {
		err = errors.Join(err, lock.Close())
	}
	return err
}

// watchID returns errWiped if the data folder loses its identity.
func (d *disks) watchID(ctx context.Context) error {
	for tick(ctx) {
		if _, err := os.Stat(d.idPath); errors.Is(err, fs.ErrNotExist) {
			return errWiped
		}
	}
	return nil
}

// watch does the looking at a disk that heartbeats and other disks must not wait
// for, until it fails.
func (d *disks) watch(ctx context.Context, disk *blockstore.Disk, gauge *queueGauge) {
	for tick(ctx) {
		disk.SetQueue(gauge.sample(time.Now(), disk.Active()))
		if err := disk.Check(); err != nil {
			d.log.Error("a disk has failed; carrying on without it", "disk", disk.Dir(), "error", err)
			return
		}
		if d.halved != nil {
			d.lendHalf()
		}
	}
}

// tick waits until it is time to look at a disk, and reports whether ctx lasted.
func tick(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(diskInterval):
		return true
	}
}

// of names the disk that has a block, or returns "" if none does.
func (d *disks) of(block uint64) string {
	if disk := d.store.DiskOf(block); disk != nil {
		return disk.Dir()
	}
	return ""
}
