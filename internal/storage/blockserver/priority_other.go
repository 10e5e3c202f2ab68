//go:build !linux

package blockserver

import "github.com/cockroachdb/pebble/v2/vfs"

// Yielding returns disk as it is: only Linux has I/O priorities.
func Yielding(disk vfs.FS) vfs.FS { return disk }
