package blockstore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/fault"
)

const (
	formatFile = "FORMAT"
	formatLine = "fallow blockstore %d\n"

	// Format is the version of the folders that a store writes.
	Format = 1
)

// Open opens the store whose first disk is dir, as Add opens the others. The
// replicas on all disks together may take up to limit bytes.
func Open(disk vfs.FS, dir string, limit int64) (*Store, error) {
	if limit < 0 {
		return nil, fault.Newf(fs.ErrInvalid, "the lent space is negative: %d bytes", limit)
	}
	s := &Store{space: space{limit: limit}}
	for i := range s.indexes {
		s.indexes[i] = index{store: s, replicas: map[uint64]entry{}, handles: map[uint64]*handle{}, unsettled: map[uint64]bool{}}
	}
	if err := s.Add(disk, dir); err != nil {
		return nil, err
	}
	return s, nil
}

// Add opens dir, making it if need be, as one more disk of a store that is not
// yet in use. It removes what interrupted writes left behind and the worse of two
// copies of a block, leaves alone any file it does not understand, and refuses a
// newer format untouched. After an error the store is as it was.
func (s *Store) Add(disk vfs.FS, dir string) error {
	if len(s.disks) == MaxDisks {
		return fault.Newf(fs.ErrInvalid, "a node may have at most %d disks", MaxDisks)
	}
	d := &Disk{store: s, number: uint8(len(s.disks)), fs: disk, dir: dir}
	found, err := d.open()
	if err != nil {
		return fmt.Errorf("open the block store in %s: %w", dir, err)
	}
	s.disks = append(s.disks, d)
	for i, replicas := range found {
		s.indexes[i].merge(replicas)
	}
	return nil
}

// open returns the disk's replicas, by folder.
func (d *Disk) open() ([]map[uint64]entry, error) {
	err := d.checkFormat()
	if errors.Is(err, fs.ErrNotExist) {
		err = d.writeFormat()
	}
	if err != nil {
		return nil, err
	}
	// Here and in each folder, a killed process may have left names that are
	// visible but not yet durable.
	if err := syncDir(d.fs, d.dir); err != nil {
		return nil, err
	}
	names, err := d.fs.List(d.dir)
	if err != nil {
		return nil, err
	}
	found := make([]map[uint64]entry, folderCount)
	for i := range d.folders {
		name := fmt.Sprintf("%02x", i)
		d.folders[i] = folder{disk: d, dir: d.fs.PathJoin(d.dir, name)}
		if slices.Contains(names, name) {
			if found[i], err = d.folders[i].load(i); err != nil {
				return nil, err
			}
		}
		for _, e := range found[i] {
			d.stored += footprint(e.length)
		}
	}
	return found, d.measure()
}

// ReadFormat returns the version of the store's folder dir, and changes nothing.
func ReadFormat(disk vfs.FS, dir string) (version int, err error) {
	f, err := disk.Open(disk.PathJoin(dir, formatFile))
	if err != nil {
		return 0, err
	}
	defer closeQuietly(f)
	text, err := io.ReadAll(io.LimitReader(f, 64))
	if err != nil {
		return 0, err
	}
	if _, err := fmt.Sscanf(string(text), formatLine, &version); err != nil || version < 1 {
		return 0, fmt.Errorf("%s holds %q, which is not a block store's format", formatFile, text)
	}
	return version, nil
}

func (d *Disk) checkFormat() error {
	version, err := ReadFormat(d.fs, d.dir)
	if version > Format {
		return fmt.Errorf("its format is version %d, and this Fallow reads up to version %d; upgrade Fallow", version, Format)
	}
	return err
}

func (d *Disk) writeFormat() error {
	if err := d.fs.MkdirAll(d.dir, dirMode); err != nil {
		return err
	}
	// Any folder on the way may be new. One that is closed to us or read-only
	// is not.
	for dir := d.dir; dir != d.fs.PathDir(dir); {
		dir = d.fs.PathDir(dir)
		if err := syncDir(d.fs, dir); err != nil && !isAny(err, fs.ErrPermission, syscall.EROFS, syscall.EINVAL) {
			return err
		}
	}
	path := d.fs.PathJoin(d.dir, formatFile)
	f, err := create(d.fs, path+tempSuffix)
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	if _, err := fmt.Fprintf(f, formatLine, Format); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return d.fs.Rename(path+tempSuffix, path)
}

// load returns the replicas that the folder with this number has names for.
func (d *folder) load(number int) (map[uint64]entry, error) {
	disk := d.disk.fs
	if info, err := disk.Stat(d.dir); err != nil || !info.IsDir() {
		return nil, err
	}
	d.made = true
	names, err := disk.List(d.dir)
	if err != nil {
		return nil, err
	}
	replicas := map[uint64]entry{}
	var leftovers []string
	for _, name := range names {
		id, e, ok := parseFileName(name)
		if !ok {
			if id, ok := parseTempName(name); ok && folderOf(id) == number {
				leftovers = append(leftovers, name)
			}
			continue
		}
		if folderOf(id) != number {
			continue
		}
		e.disk = d.disk.number
		if other, twice := replicas[id]; twice {
			if other.beats(e) {
				e, other = other, e
			}
			leftovers = append(leftovers, fileName(id, other))
		}
		replicas[id] = e
	}
	if err := d.sync(); err != nil {
		return nil, err
	}
	return replicas, d.remove(leftovers...)
}
