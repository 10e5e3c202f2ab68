package cli

import (
	"context"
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

const (
	copyBuffer    = 256 << 10
	usualReplicas = 3
)

// A tree is one end of a copy: this machine's files or the cluster's.
type tree interface {
	expand(pattern string) ([]string, error)
	stat(name string) (fs.FileInfo, error)
	list(dir string) ([]fs.FileInfo, error)
	open(name string) (io.ReadCloser, error)

	mkdirAll(dir string) error
	// write makes a file appear whole or not at all. like may be nil.
	write(name string, r io.Reader, like fs.FileInfo, overwrite bool) error
	// preserve gives name the mode and time of like.
	preserve(name string, like fs.FileInfo) error
}

type remoteTree struct {
	ctx  context.Context
	c    *client.Client
	opts client.CreateOptions
}

func (t remoteTree) expand(pattern string) ([]string, error) { return expand(t.ctx, t.c, pattern) }
func (t remoteTree) stat(name string) (fs.FileInfo, error)   { return t.c.Stat(t.ctx, name) }
func (t remoteTree) open(name string) (io.ReadCloser, error) { return t.c.Open(t.ctx, name) }
func (t remoteTree) mkdirAll(dir string) error               { return t.c.MkdirAll(t.ctx, dir, 0o755) }

func (t remoteTree) list(dir string) (infos []fs.FileInfo, err error) {
	entries, err := t.c.ReadDir(t.ctx, dir)
	for _, e := range entries {
		infos = append(infos, e)
	}
	return infos, err
}

func (t remoteTree) write(name string, r io.Reader, like fs.FileInfo, overwrite bool) error {
	opts := t.opts
	opts.Overwrite = overwrite
	if source, ok := like.(*client.FileInfo); ok {
		// A copy is kept as its source is, but one with the usual number of replicas
		// follows its new folder.
		if opts.Replicas == 0 && opts.Coding == nil {
			if opts.Coding = source.Coding(); opts.Coding == nil && source.Replicas() != usualReplicas {
				opts.Replicas = source.Replicas()
			}
		}
		if opts.BlockSize == 0 {
			opts.BlockSize = source.BlockSize()
		}
	}
	w, err := t.c.Create(t.ctx, name, &opts)
	if err != nil {
		return err
	}
	defer w.Abort()
	if _, err := io.Copy(w, r); err != nil {
		return err
	}
	return w.Close()
}

func (t remoteTree) preserve(name string, like fs.FileInfo) error {
	return errors.Join(t.c.SetModTime(t.ctx, name, like.ModTime()), t.c.Chmod(t.ctx, name, like.Mode()))
}

// localTree takes "-" for standard input, of which it has no fs.FileInfo.
type localTree struct {
	ctx context.Context
	app *app
}

func (t localTree) stat(name string) (fs.FileInfo, error) {
	if name == "-" {
		return nil, nil
	}
	return os.Stat(name)
}

func (t localTree) open(name string) (io.ReadCloser, error) { return t.app.open(t.ctx, name) }
func (t localTree) mkdirAll(dir string) error               { return os.MkdirAll(dir, 0o777) }

// expand serves patterns that the shell was kept from expanding.
func (t localTree) expand(pattern string) ([]string, error) {
	if _, err := t.stat(pattern); err != nil {
		if matches, _ := filepath.Glob(pattern); len(matches) > 0 {
			return matches, nil
		}
	}
	return []string{pattern}, nil
}

// list follows links to files. Anything else but a file or a folder is an error,
// which comes along with the other entries.
func (t localTree) list(dir string) (infos []fs.FileInfo, errs error) {
	entries, errs := os.ReadDir(dir)
	for _, e := range entries {
		name := filepath.Join(dir, e.Name())
		info, err := os.Stat(name)
		if err == nil && !info.Mode().IsRegular() && !e.IsDir() {
			err = fault.Newf(fs.ErrInvalid, "left out %s: only files, folders and links to files can be stored", name)
		}
		if errs = errors.Join(errs, err); err == nil {
			infos = append(infos, info)
		}
	}
	return infos, errs
}

func (t localTree) write(name string, r io.Reader, _ fs.FileInfo, overwrite bool) error {
	perm := fs.FileMode(0o666)
	switch old, err := os.Stat(name); {
	case err != nil:
	case old.IsDir():
		return &fs.PathError{Op: "write", Path: name, Err: client.ErrIsDir}
	case !old.Mode().IsRegular(): // such as /dev/null
		return copyTo(name, os.O_WRONLY, 0, r)
	case !overwrite:
		return &fs.PathError{Op: "write", Path: name, Err: fs.ErrExist}
	default:
		perm = old.Mode().Perm()
	}
	if err := t.mkdirAll(filepath.Dir(name)); err != nil {
		return err
	}
	temp := filepath.Join(filepath.Dir(name), ".fallow-"+rand.Text()[:10])
	err := copyTo(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm, r)
	if err == nil {
		err = os.Rename(temp, name)
	}
	if err != nil {
		_ = os.Remove(temp) // it may never have been made
	}
	return err
}

func copyTo(name string, flags int, perm fs.FileMode, r io.Reader) error {
	f, err := os.OpenFile(name, flags, perm)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, r)
	return errors.Join(err, f.Close())
}

func (t localTree) preserve(name string, like fs.FileInfo) error {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() && !info.IsDir() {
		return err
	}
	return errors.Join(os.Chtimes(name, time.Time{}, like.ModTime()), os.Chmod(name, like.Mode()))
}
