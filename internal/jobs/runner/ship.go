package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

func shippedCache(b *begin) string { return filepath.Join(b.Private, "shipped") }

// ship puts the job's files in the task's folder. They are fetched once for each
// container, and each attempt gets copies of its own to do with as it likes.
func (s *shift) ship(ctx context.Context) error {
	if len(s.task.Files) == 0 {
		return nil
	}
	cache := shippedCache(s.begin)
	if !s.fetched {
		if err := errors.Join(os.RemoveAll(cache), os.Mkdir(cache, 0o700)); err != nil {
			return err
		}
		for _, f := range s.task.Files {
			if err := copyTree(cache, cmp.Or(f.Name, "."), s.files.FS(ctx), f.Path[1:]); err != nil {
				return fmt.Errorf("fetch the job's files: %w", err)
			}
		}
		s.fetched = true
	}
	return copyTree(s.Scratch, ".", os.DirFS(cache), ".")
}

// copyTree copies a file or folder to name within dir, for dir's owner to read,
// write and run. Other tasks of that owner may be at work there, so it follows no
// link out of dir, and gives away only what it has made.
func copyTree(dir, name string, source fs.FS, from string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close() //nolint:errcheck // only a handle
	info, err := root.Stat(".")
	if err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	return fs.WalkDir(source, from, func(found string, e fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		below, err := filepath.Rel(from, found)
		to := filepath.Join(name, below)
		if err != nil || to == "." {
			return err
		}
		flags := os.O_WRONLY | os.O_CREATE | os.O_EXCL
		if e.IsDir() {
			if err := root.Mkdir(to, 0o700); err != nil {
				return err
			}
			flags = os.O_RDONLY | syscall.O_DIRECTORY
		}
		f, err := root.OpenFile(to, flags, 0o700)
		if err != nil {
			return err
		}
		if err = f.Chown(int(owner.Uid), -1); err == nil && !e.IsDir() {
			err = copyFile(f, source, found)
		}
		return errors.Join(err, f.Close())
	})
}

func copyFile(to io.Writer, source fs.FS, name string) error {
	f, err := source.Open(name)
	if err != nil {
		return err
	}
	_, err = io.Copy(to, f)
	return errors.Join(err, f.Close())
}
