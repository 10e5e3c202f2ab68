package blockstore

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Holds reports whether dir has any replica, without opening it or changing anything.
func Holds(disk vfs.FS, dir string) (bool, error) {
	for i := range folderCount {
		names, err := disk.List(disk.PathJoin(dir, fmt.Sprintf("%02x", i)))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
		for _, name := range names {
			if _, _, ok := parseFileName(name); ok {
				return true, nil
			}
		}
	}
	return false, nil
}
