// Package atomicfile puts local files in place whole and durably, or not at all.
package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Write writes a file that only its owner can read.
func Write(path string, data []byte) error {
	return Fill(path, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	})
}

// Rewrite is Write for a file that exists, and that keeps its owner, its mode
// and the symbolic links to it.
func Rewrite(path string, data []byte) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	old, err := os.Stat(path)
	if err != nil {
		return err
	}
	if !old.Mode().IsRegular() || old.Mode()&0o200 == 0 {
		return &fs.PathError{Op: "rewrite", Path: path, Err: fs.ErrPermission}
	}
	return Fill(path, func(f *os.File) error {
		_, err := f.Write(data)
		return errors.Join(err, chownLike(f, old), f.Chmod(old.Mode().Perm()))
	})
}

// Fill is Write for contents that fill writes.
func Fill(path string, fill func(*os.File) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".tmp-*")
	if err != nil {
		return err
	}
	if err = errors.Join(fill(f), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return SyncDir(filepath.Dir(path))
}

// SyncDir makes a folder's entries durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if errors.Is(err, fs.ErrPermission) {
		return nil // not a folder that we made
	} else if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
