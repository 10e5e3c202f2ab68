package cli

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
)

// A localTarget is the file or folder on this machine that the user has named, to be
// written. The names below it are the cluster's, and neither they nor the links that
// they meet can lead out of it.
type localTarget struct{ path string }

func (t localTarget) stat(name string) (fs.FileInfo, error) { return os.Stat(name) }

func (t localTarget) is(name string) bool { return filepath.Clean(name) == filepath.Clean(t.path) }

// open returns a folder that holds name, and name's path in that. The caller must close it.
func (t localTarget) open(name string) (root *os.Root, below string, err error) {
	dir := t.path
	if below, err = filepath.Rel(dir, name); err != nil || !filepath.IsLocal(below) {
		return nil, "", fault.Newf(fs.ErrInvalid, "%q lies outside %s", name, t.path)
	} else if t.is(name) {
		dir, below = filepath.Split(name)
		dir += "."
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, "", err
	}
	root, err = os.OpenRoot(dir)
	return root, below, err
}

// escapes reports whether root refuses a name as it does "..", with an error that has no name.
func escapes(root *os.Root, name string) bool {
	_, outside := root.Stat("..")
	_, err := root.Stat(name)
	return errors.Is(err, errors.Unwrap(outside))
}

func (t localTarget) mkdirAll(dir string) error {
	if t.is(dir) {
		return os.MkdirAll(dir, 0o777)
	}
	root, below, err := t.open(dir)
	if err != nil {
		return err
	}
	defer closeInput(root)
	if escapes(root, below) {
		return writeError(dir, fault.Newf(fs.ErrInvalid, "it is a symbolic link that is absolute or leads out of %s", t.path))
	}
	return writeError(dir, root.MkdirAll(below, 0o777))
}

// writeError puts the whole of a name in the place of the part that a root knows.
func writeError(name string, err error) error {
	if err == nil {
		return nil
	} else if inRoot, ok := errors.AsType[*fs.PathError](err); ok {
		err = inRoot.Err
	}
	return &fs.PathError{Op: "write", Path: name, Err: err}
}

// write replaces a link or a device that it meets, unless the user has named that.
func (t localTarget) write(name string, r io.Reader, _ fs.FileInfo, overwrite bool) error {
	if old, err := os.Stat(name); t.is(name) && err == nil && !old.Mode().IsRegular() && !old.IsDir() { // such as /dev/null
		f, err := os.OpenFile(name, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return fill(f, r)
	}
	root, below, err := t.open(name)
	if err != nil {
		return err
	}
	defer closeInput(root)
	perm := fs.FileMode(0o666)
	switch old, err := root.Lstat(below); {
	case err != nil:
	case old.IsDir():
		return writeError(name, client.ErrIsDir)
	case !overwrite:
		return writeError(name, fs.ErrExist)
	default:
		if old, err := root.Stat(below); err == nil && old.Mode().IsRegular() {
			perm = old.Mode().Perm()
		}
	}
	temp := filepath.Join(filepath.Dir(below), ".fallow-"+rand.Text()[:10])
	f, err := root.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return writeError(name, err)
	}
	if err = fill(f, r); err == nil {
		err = root.Rename(temp, below)
	}
	if err != nil {
		_ = root.Remove(temp) // the first error says more
	}
	return err
}

func fill(f *os.File, r io.Reader) error {
	_, err := io.Copy(f, r)
	return errors.Join(err, f.Close())
}

func (t localTarget) preserve(name string, like fs.FileInfo) error {
	if t.is(name) {
		if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() && !info.IsDir() {
			return err
		}
		return errors.Join(os.Chtimes(name, time.Time{}, like.ModTime()), os.Chmod(name, like.Mode()))
	}
	root, below, err := t.open(name)
	if err != nil {
		return err
	}
	defer closeInput(root)
	return writeError(name, errors.Join(root.Chtimes(below, time.Time{}, like.ModTime()), root.Chmod(below, like.Mode())))
}
