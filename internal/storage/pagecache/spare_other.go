//go:build !linux

package pagecache

import "github.com/cockroachdb/pebble/v2/vfs"

// Sparing returns disk as it is: only on Linux are pages dropped.
func Sparing(disk vfs.FS) vfs.FS { return disk }
