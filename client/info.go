package client

import (
	"cmp"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// FileInfo describes a file or a folder. It implements fs.FileInfo.
type FileInfo struct {
	info *wire.FileInfo
}

// Name returns the last element of the path, or "." for the root.
func (i *FileInfo) Name() string { return cmp.Or(i.info.Name, ".") }

// Size returns a file's length. For an open file, that is what is durable so far.
func (i *FileInfo) Size() int64 { return i.info.Size }

// Mode returns the permission bits, with fs.ModeDir and fs.ModeSticky.
func (i *FileInfo) Mode() fs.FileMode {
	mode := fs.FileMode(i.info.Mode).Perm()
	if i.info.Mode&unixSticky != 0 {
		mode |= fs.ModeSticky
	}
	if i.info.Dir {
		mode |= fs.ModeDir
	}
	return mode
}

// ModTime returns when a file's contents or a folder's entries last changed.
func (i *FileInfo) ModTime() time.Time { return time.Unix(0, i.info.Modified) }

// IsDir reports whether this is a folder.
func (i *FileInfo) IsDir() bool { return i.info.Dir }

// Sys returns i itself.
func (i *FileInfo) Sys() any { return i }

// ID returns a number that stays with the file when it is renamed, and that no
// other file has.
func (i *FileInfo) ID() uint64 { return i.info.Id }

// Owner returns the name of the user who owns the file.
func (i *FileInfo) Owner() string { return i.info.Owner }

// Group returns the name of the file's group.
func (i *FileInfo) Group() string { return i.info.Group }

// Replicas returns how many copies of each block are wanted.
func (i *FileInfo) Replicas() int { return int(i.info.Replicas) }

// BlockSize returns the greatest length of the file's blocks.
func (i *FileInfo) BlockSize() int64 { return i.info.BlockSize }

const unixSticky = 0o1000

func unixMode(mode fs.FileMode) uint32 {
	if mode&fs.ModeSticky != 0 {
		return uint32(mode.Perm()) | unixSticky
	}
	return uint32(mode.Perm())
}
