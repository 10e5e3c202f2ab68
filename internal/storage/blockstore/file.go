package blockstore

import (
	"errors"
	"io/fs"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/chunk"
)

const (
	dirMode  = 0o700
	fileMode = 0o600
)

// create makes an empty file that only its owner may read. vfs has no modes, so
// the mode is set through the descriptor, where there is one.
func create(disk vfs.FS, path string) (vfs.File, error) {
	f, err := disk.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	if fd := f.Fd(); fd != vfs.InvalidFd {
		if err := syscall.Fchmod(int(fd), fileMode); err != nil {
			return nil, errors.Join(&fs.PathError{Op: "chmod", Path: path, Err: err}, f.Close())
		}
	}
	return f, nil
}

// trim gives back the space that f takes beyond a replica of this length. It
// may do nothing, since no reader looks past the length in a file's name.
func trim(f vfs.File, length int64) {
	if fd := f.Fd(); fd != vfs.InvalidFd {
		_ = syscall.Ftruncate(int(fd), chunk.FileOffset(length))
	}
}

// closeQuietly closes a file that is only read, already synced or given up, so
// that Close has nothing to report.
func closeQuietly(f vfs.File) { _ = f.Close() }

func syncDir(disk vfs.FS, dir string) error {
	f, err := disk.OpenDir(dir)
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	return f.Sync()
}

// isAny reports whether err matches one of the targets.
func isAny(err error, targets ...error) bool {
	for _, target := range targets {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}
