package cli

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
)

const (
	copyBuffer    = 256 << 10
	usualReplicas = 3
)

// A sourceTree is what a copy reads: this machine's files or the cluster's.
type sourceTree interface {
	expand(pattern string) ([]string, error)
	stat(name string) (fs.FileInfo, error)
	list(dir string) ([]fs.FileInfo, error)
	open(name string) (io.ReadCloser, error)
}

// A targetTree is what it writes.
type targetTree interface {
	stat(name string) (fs.FileInfo, error)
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
