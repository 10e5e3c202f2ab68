package workspace

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/namespace"
)

const (
	folderMode = 0o755
	ownerMode  = 0o700
	// replacedName is the folder as which the old files of another go to the trash. Queries
	// pass over it, should it be restored in place.
	replacedName = ".replaced"
)

// NewFolder is CheckFolder, but fails if the folder holds anything.
func (f Files) NewFolder(tx *journal.Tx, who auth.Identity, dir string) error {
	if err := f.CheckFolder(tx, who, dir); err != nil {
		return err
	}
	folder, err := namespace.Lookup(tx.View, who, dir)
	if err != nil {
		return err
	}
	for range namespace.Children(tx.View, folder.Id, "") {
		return fs.ErrExist
	}
	return nil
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

// Merge moves the files of the tasks under each of the folders in from to the same places
// under to. Folders that it makes have the mode of that one, so that all who share a table
// can write to each of its partitions.
func (f Files) Merge(tx *journal.Tx, who auth.Identity, from []string, to string) error {
	files, err := stagedIn(tx.View, who, from)
	root, errRoot := namespace.Lookup(tx.View, who, to)
	if err := errors.Join(err, errRoot); err != nil {
		return err
	}
	for _, file := range files {
		for i, r := range file.below {
			if r != '/' {
				continue
			} else if err := namespace.Mkdir(tx, who, path.Join(to, file.below[:i]), root.Mode|ownerMode, true); err != nil {
				return err
			}
		}
		if err := f.Move(tx, who, file.path, path.Join(to, file.below), false); err != nil {
			return err
		}
	}
	return nil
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
	} else if len(files) > 1 {
		return fmt.Errorf("%d files were written in place of one; this is a fault in Fallow", len(files))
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

// Empty puts in the trash, as one item, what a folder holds, if there is one. The folder
// itself stays, with its owner, mode, coding and quota.
func (f Files) Empty(tx *journal.Tx, who auth.Identity, dir string) error {
	if namespace.IsSystem(dir) {
		return namespace.ErrSystem
	}
	folder, err := namespace.OpenFolder(tx.View, who, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	entries := slices.Collect(namespace.Children(tx.View, folder.Id, ""))
	if len(entries) == 0 {
		return nil
	}
	name := replacedName
	for slices.ContainsFunc(entries, func(e namespace.Entry) bool { return e.Name == name }) {
		name += "~"
	}
	bin := path.Join(dir, name)
	err = namespace.Mkdir(tx, who, bin, folder.Mode|ownerMode, false)
	dispose := func(e namespace.Entry) error {
		return f.Move(tx, who, path.Join(dir, e.Name), path.Join(bin, e.Name), false)
	}
	if errors.Is(err, fault.ErrNoSpace) { // a full quota must not keep a table from shrinking
		err, dispose = nil, func(e namespace.Entry) error { return f.Trash(tx, who, path.Join(dir, e.Name)) }
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		err = dispose(entries[i])
	}
	if err != nil {
		return err
	}
	return f.Trash(tx, who, bin)
}

// Digests has a number for each folder at or under p that holds files, or for the file
// that p is. It changes when one of those is added, removed, replaced or appended to.
func (Files) Digests(v *journal.View, who auth.Identity, p string) (map[string]uint64, error) {
	digests := map[string]uint64{}
	err := namespace.Walk(v, who, p, func(at string, e namespace.Entry) error {
		if e.Dir {
			return nil
		} else if at != p {
			at = path.Dir(at)
		}
		sum := sha256.Sum256(fmt.Append(nil, e.Id, e.Size))
		digests[at] += binary.LittleEndian.Uint64(sum[:])
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return digests, err
}
