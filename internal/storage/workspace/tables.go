package workspace

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
)

const (
	folderMode = 0o755
	ownerMode  = 0o700
	// replacedName is the folder as which the old files of another go to the trash. Queries
	// pass over it, should it be restored in place.
	replacedName = ".replaced"
)

// eachPart calls fn with each folder of this subcluster's at or under dir that has a mount
// point at it or beneath, and with dir. It is given the entries that have none.
func (e *edit) eachPart(dir string, fn func(dir string, folder namespace.Entry, loose []namespace.Entry) error) error {
	dirs := []string{dir}
	for _, m := range e.t.Beneath(dir) {
		switch {
		case !e.who.Federated:
		case m.Origin == record.Mount_RENAME && !e.t.Ways[m.Path].GetDir():
			return fault.Newf(fault.ErrMoving, "%s has yet to follow its rename to the subcluster %s", m.Path, e.t.Host(m.Path))
		case !e.t.Ways[m.Path].GetDir():
			return fault.Newf(fault.ErrMountPoint, "the file %s is a mount point, and cannot be replaced; see `fallow mounts ls`", m.Path)
		default:
			dirs = append(dirs, slices.DeleteFunc(mount.Way(m.Path), func(p string) bool { return !mount.Within(p, dir) })...)
		}
	}
	slices.Sort(dirs)
	for _, dir := range slices.Compact(dirs) {
		if !e.holds(dir) {
			continue
		}
		folder, err := namespace.OpenFolder(e.tx.View, e.who, dir)
		if err == nil {
			err = fn(dir, folder, slices.DeleteFunc(slices.Collect(namespace.Children(e.tx.View, folder.Id, "")), func(c namespace.Entry) bool {
				p := path.Join(dir, c.Name)
				return e.who.Federated && len(e.t.From(p)) > 0 || !e.holds(p)
			}))
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (*edit) checkEmpty(_ string, _ namespace.Entry, entries []namespace.Entry) error {
	if len(entries) > 0 {
		return fault.Newf(fs.ErrExist, "something is there already, which would be mixed with the new files; move or remove it")
	}
	return nil
}

// checkFolder makes a folder if there is none, and fails unless the user may add to it.
func (e *edit) checkFolder(dir string) error {
	if !e.holds(dir) {
		return nil
	}
	if err := namespace.Mkdir(e.tx, e.who, dir, folderMode, true); err != nil {
		return err
	}
	_, err := namespace.Open(e.tx.View, e.who, dir, namespace.Write)
	return err
}

// A staged file is one that a task has written, and is to lie below a change's path.
type staged struct{ path, below string }

func stagedIn(v *journal.View, who auth.Identity, c *record.Change) (files []staged, err error) {
	for _, dir := range c.From {
		err = errors.Join(err, namespace.Walk(v, who, dir, func(p string, e namespace.Entry) error {
			below := strings.TrimPrefix(p, dir+"/")
			if !c.Flat {
				_, below, _ = strings.Cut(below, "/") // its task's folder
			}
			if !e.Dir {
				files = append(files, staged{p, below})
			}
			return nil
		}))
	}
	return files, err
}

// homeOf returns the subcluster to which a located change takes a staged file.
func homeOf(t *mount.Table, c *record.Change, file staged) (string, error) {
	to := c.Path
	if c.Own != "" {
		return c.Own, nil
	} else if c.Kind != record.Change_REPLACE_FILE {
		to = path.Join(to, file.below)
	}
	if t.Home(to) == "" {
		return "", fault.Newf(fs.ErrInvalid, "%s lies under an alias or a subcluster's root, where no reader of %s would find it", to, c.Path)
	}
	return t.Home(to), nil
}

// merge moves the staged files that belong here into place. Folders that it makes have the
// mode of the change's, so that all who share a table can write to each of its partitions.
func (e *edit) merge(c *record.Change) error {
	files, err := stagedIn(e.tx.View, e.who, c)
	root, errRoot := namespace.Lookup(e.tx.View, e.who, c.Path)
	if err := errors.Join(err, errRoot); err != nil {
		return err
	}
	for _, file := range files {
		if home, err := homeOf(e.t, c, file); err != nil {
			return err
		} else if home != e.self {
			continue
		}
		to := path.Join(c.Path, file.below)
		if err := e.Mounts.Alter(e.tx.View, e.who, to, false); err != nil {
			return err
		}
		for i, r := range file.below {
			if r != '/' {
				continue
			} else if err := namespace.Mkdir(e.tx, e.who, path.Join(c.Path, file.below[:i]), root.Mode|ownerMode, true); err != nil {
				return err
			}
		}
		if err := e.Move(e.tx, e.who, file.path, to, false); err != nil {
			return err
		}
	}
	return nil
}

// replaceFile moves the one staged file, if any, into place. A file that is there goes to the trash.
func (e *edit) replaceFile(c *record.Change) error {
	if old, err := namespace.Lookup(e.tx.View, e.who, c.Path); err == nil && old.Dir {
		return fault.ErrIsDir
	}
	files, err := stagedIn(e.tx.View, e.who, c)
	if err := errors.Join(err, e.trash(c.Path)); err != nil {
		return err
	} else if len(files) == 0 {
		return e.CheckOutput(e.tx.View, e.who, c.Path, false)
	} else if len(files) > 1 {
		return fmt.Errorf("%d files were written in place of one; this is a fault in Fallow", len(files))
	}
	return e.Move(e.tx, e.who, files[0].path, c.Path, false)
}

// trash puts in the trash what is at a path, if anything.
func (e *edit) trash(p string) error {
	if err := namespace.Trash(e.tx, e.who, p, true); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// empty puts entries of a folder in the trash, as one item. The folder itself stays, with its
// owner, mode, coding and quota.
func (e *edit) empty(dir string, folder namespace.Entry, entries []namespace.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	bin := path.Join(dir, replacedName)
	for {
		if _, err := namespace.Lookup(e.tx.View, auth.Admin, bin); err != nil {
			break
		}
		bin += "~"
	}
	err := namespace.Mkdir(e.tx, e.who, bin, folder.Mode|ownerMode, false)
	dispose := func(name string) error { return e.Move(e.tx, e.who, path.Join(dir, name), path.Join(bin, name), false) }
	if errors.Is(err, fault.ErrNoSpace) { // a full quota must not keep a table from shrinking
		err, dispose = nil, func(name string) error { return e.trash(path.Join(dir, name)) }
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		err = dispose(entries[i].Name)
	}
	if err != nil {
		return err
	}
	return e.trash(bin)
}
