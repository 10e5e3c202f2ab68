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

// A folder is a daemon's data folder, which no other process is using.
type folder struct {
	dir  string
	lock io.Closer
}

// openFolder opens or makes the data folder of a "server", a "router" or an "agent".
func openFolder(dir, kind string) (f *folder, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	f = &folder{dir: dir}
	found, err := f.checkFormats(kind)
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
	if text := formatText(kind); text != found {
		err := atomicfile.Write(f.path("FORMAT"), []byte(text))
		if err = errors.Join(err, atomicfile.SyncDir(filepath.Dir(dir))); err != nil {
			return nil, errors.Join(err, f.close())
		}
	}
	return f, nil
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
