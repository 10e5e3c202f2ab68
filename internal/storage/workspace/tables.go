package workspace

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/namespace"
)

const folderMode = 0o755

// NewFolder makes a folder and any missing parents. It fails if something is there.
func (f Files) NewFolder(tx *journal.Tx, who auth.Identity, dir string) error {
	if err := f.CheckOutput(tx.View, who, dir, false); err != nil {
		return err
	}
	return namespace.Mkdir(tx, who, dir, folderMode, true)
}

// CheckFolder makes a folder if there is none, and fails unless who may add to it.
func (Files) CheckFolder(tx *journal.Tx, who auth.Identity, dir string) error {
	if namespace.IsSystem(dir) {
		return namespace.ErrSystem
	}
	if err := namespace.Mkdir(tx, who, dir, folderMode, true); err != nil {
		return err
	}
	_, err := namespace.Open(tx.View, who, dir, namespace.Write)
	return err
}

// A staged file is one that a task has written, in a folder of its own.
type staged struct{ path, below string }

func stagedIn(v *journal.View, who auth.Identity, folders []string) (files []staged, err error) {
	for _, dir := range folders {
		err = errors.Join(err, namespace.Walk(v, who, dir, func(p string, e namespace.Entry) error {
			if _, below, _ := strings.Cut(strings.TrimPrefix(p, dir+"/"), "/"); !e.Dir {
				files = append(files, staged{p, below})
			}
			return nil
		}))
	}
	return files, err
}

// Merge moves the files under each of the folders in from to the same places under to.
// With replace, what those places held goes to the trash.
func (f Files) Merge(tx *journal.Tx, who auth.Identity, from []string, to string, replace bool) error {
	files, err := stagedIn(tx.View, who, from)
	emptied := map[string]bool{}
	for i := 0; i < len(files) && err == nil; i++ {
		destination := path.Join(to, files[i].below)
		if dir := path.Dir(destination); replace && !emptied[dir] {
			emptied[dir], err = true, f.Empty(tx, who, dir)
		}
		if err == nil {
			err = f.Move(tx, who, files[i].path, destination, false)
		}
	}
	return err
}

// ReplaceFile moves the one file under the folders in from, if any, to a path. A file
// that is there goes to the trash.
func (f Files) ReplaceFile(tx *journal.Tx, who auth.Identity, from []string, to string) error {
	if e, err := namespace.Lookup(tx.View, who, to); err == nil && e.Dir {
		return fault.ErrIsDir
	}
	files, err := stagedIn(tx.View, who, from)
	if err := errors.Join(err, f.Trash(tx, who, to)); err != nil {
		return err
	} else if len(files) == 0 {
		return f.CheckOutput(tx.View, who, to, false)
	}
	return f.Move(tx, who, files[0].path, to, false)
}

// Trash puts in the trash what is at a path, if anything.
func (Files) Trash(tx *journal.Tx, who auth.Identity, p string) error {
	if namespace.IsSystem(p) {
		return namespace.ErrSystem
	}
	if err := namespace.Trash(tx, who, p, true); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Empty puts in the trash what a folder holds, if there is one. The folder itself stays,
// with its owner, coding and quota.
func (f Files) Empty(tx *journal.Tx, who auth.Identity, dir string) error {
	folder, err := namespace.OpenFolder(tx.View, who, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	for _, e := range slices.Collect(namespace.Children(tx.View, folder.Id, "")) {
		if err := f.Trash(tx, who, path.Join(dir, e.Name)); err != nil {
			return err
		}
	}
	return nil
}
