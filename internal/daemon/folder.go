package daemon

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/atomicfile"
)

// folderFormat is the version of a data folder's layout.
const folderFormat = 1

// A folder is a daemon's data folder, which no other process is using.
type folder struct {
	dir  string
	lock io.Closer
}

// openFolder opens or makes the data folder of a "server" or an "agent".
func openFolder(dir, kind string) (f *folder, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	f = &folder{dir: dir}
	marked, err := f.checkFormat(kind)
	if err != nil {
		return nil, err
	}
	// Tasks that run as other users must get through to their scratch folders.
	if err := os.MkdirAll(dir, 0o711); err != nil {
		return nil, fmt.Errorf("make the data folder: %w", err)
	}
	if f.lock, err = vfs.Default.Lock(f.path("LOCK")); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("lock the data folder: %w", err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot lock the data folder %s (%w); is another %s using it?", dir, err, kind)
	}
	_ = os.Chmod(f.path("LOCK"), 0o600) // whoever can read it can hold it
	if !marked {
		err := atomicfile.Write(f.path("FORMAT"), fmt.Appendf(nil, "fallow %s %d\n", kind, folderFormat))
		if err = errors.Join(err, atomicfile.SyncDir(filepath.Dir(dir))); err != nil {
			return nil, errors.Join(err, f.close())
		}
	}
	return f, nil
}

func (f *folder) checkFormat(want string) (marked bool, err error) {
	text, err := os.ReadFile(f.path("FORMAT"))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	var kind string
	var format int
	switch _, err := fmt.Sscanf(string(text), "fallow %s %d", &kind, &format); {
	case err != nil:
		return false, fmt.Errorf("%s is not Fallow's, or is damaged", f.path("FORMAT"))
	case kind != want:
		return false, fmt.Errorf("%s is the data folder of a Fallow %s; give the %s one of its own", f.dir, kind, want)
	case format > folderFormat:
		return false, fmt.Errorf("%s has format %d, from a newer release; this one reads up to %d", f.dir, format, folderFormat)
	}
	return true, nil
}

func (f *folder) path(names ...string) string {
	return filepath.Join(append([]string{f.dir}, names...)...)
}

func (f *folder) close() error { return f.lock.Close() }

// readOrMake returns a file's contents, writing them first if there is no file.
func readOrMake(path string, contents func() ([]byte, error)) ([]byte, error) {
	data, err := os.ReadFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return data, err
	}
	if data, err = contents(); err != nil {
		return nil, err
	}
	return data, atomicfile.Write(path, data)
}
