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
	formatFile    = "FORMAT"
	formatLine    = "fallow blockstore %d\n"
	formatVersion = 1
)

// Open opens the store in dir, making it if need be. The replicas may take up
// to limit bytes. Open removes what interrupted writes left behind, leaves alone
// any file it does not understand, and refuses a newer format untouched.
func Open(disk vfs.FS, dir string, limit int64) (*Store, error) {
	s := &Store{fs: disk, dir: dir, space: space{limit: limit}}
	if err := s.open(); err != nil {
		return nil, fmt.Errorf("open the block store in %s: %w", dir, err)
	}
	return s, nil
}

func (s *Store) open() error {
	if s.space.limit < 0 {
		return fault.Newf(fs.ErrInvalid, "the lent space is negative: %d bytes", s.space.limit)
	}
	err := s.checkFormat()
	if errors.Is(err, fs.ErrNotExist) {
		err = s.writeFormat()
	}
	if err != nil {
		return err
	}
	// Here and in each folder, a killed process may have left names that are
	// visible but not yet durable.
	if err := syncDir(s.fs, s.dir); err != nil {
		return err
	}
	names, err := s.fs.List(s.dir)
	if err != nil {
		return err
	}
	for i := range s.folders {
		name := fmt.Sprintf("%02x", i)
		s.folders[i] = folder{
			store:     s,
			dir:       s.fs.PathJoin(s.dir, name),
			replicas:  map[uint64]entry{},
			handles:   map[uint64]*handle{},
			unsettled: map[uint64]bool{},
		}
		if slices.Contains(names, name) {
			if err := s.folders[i].load(i); err != nil {
				return err
			}
		}
	}
	return s.RefreshSpace()
}

func (s *Store) checkFormat() error {
	f, err := s.fs.Open(s.fs.PathJoin(s.dir, formatFile))
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	text, err := io.ReadAll(io.LimitReader(f, 64))
	if err != nil {
		return err
	}
	var version int
	if _, err := fmt.Sscanf(string(text), formatLine, &version); err != nil || version < 1 {
		return fmt.Errorf("%s holds %q, which is not a block store's format", formatFile, text)
	}
	if version > formatVersion {
		return fmt.Errorf("its format is version %d, and this Fallow reads up to version %d; upgrade Fallow", version, formatVersion)
	}
	return nil
}

func (s *Store) writeFormat() error {
	if err := s.fs.MkdirAll(s.dir, dirMode); err != nil {
		return err
	}
	// Any folder on the way may be new. One that is closed to us or read-only
	// is not.
	for dir := s.dir; dir != s.fs.PathDir(dir); {
		dir = s.fs.PathDir(dir)
		if err := syncDir(s.fs, dir); err != nil && !isAny(err, fs.ErrPermission, syscall.EROFS, syscall.EINVAL) {
			return err
		}
	}
	path := s.fs.PathJoin(s.dir, formatFile)
	f, err := create(s.fs, path+tempSuffix)
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	if _, err := fmt.Fprintf(f, formatLine, formatVersion); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return s.fs.Rename(path+tempSuffix, path)
}

// load builds the index of the folder with this number from its names.
func (d *folder) load(number int) error {
	disk := d.store.fs
	if info, err := disk.Stat(d.dir); err != nil || !info.IsDir() {
		return err
	}
	d.made = true
	names, err := disk.List(d.dir)
	if err != nil {
		return err
	}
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
		if other, twice := d.replicas[id]; twice {
			if other.beats(e) {
				e, other = other, e
			}
			leftovers = append(leftovers, fileName(id, other))
		}
		d.replicas[id] = e
	}
	for _, e := range d.replicas {
		d.store.space.add(footprint(e.length), 0)
	}
	if err := d.sync(); err != nil {
		return err
	}
	return d.remove(leftovers...)
}
