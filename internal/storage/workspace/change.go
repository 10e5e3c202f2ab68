package workspace

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
)

// A Catalog is the SQL tables, which only the first subcluster has.
type Catalog interface {
	Get(v *journal.View, name string) *record.Table
	List(v *journal.View) []*record.Table
	// Alter defines or forgets one. If that has been promised, no limit is in its way.
	Alter(tx *journal.Tx, who auth.Identity, c *record.Change, promised bool) error
}

func ofTable(c *record.Change) bool {
	return c.Kind == record.Change_DEFINE || c.Kind == record.Change_FORGET
}

// place returns where p leads for who. Fallow's own files are those of the subcluster self.
func place(t *mount.Table, self string, who auth.Identity, p string) mount.Place {
	if !who.Federated || namespace.IsSystem(p) {
		return mount.Place{Subcluster: self, Path: p, Own: true}
	}
	return t.Resolve(p)
}

// locate returns changes with the paths that theirs lead to. A mount point stays, as do the
// folders above one, so what would replace those empties and fills them instead.
func locate(t *mount.Table, self string, who auth.Identity, changes []*record.Change) (located []*record.Change) {
	for _, c := range changes {
		c = proto.CloneOf(c)
		if !ofTable(c) {
			at := place(t, self, who, c.Path)
			fixed := who.Federated && at.Path != "/" && len(t.From(t.ResolveName(c.Path).Path)) > 0
			if c.Path = at.Path; at.Own {
				c.Own = at.Subcluster
			}
			switch {
			case fixed && c.Kind == record.Change_DISCARD:
				c.Kind = record.Change_EMPTY
			case fixed && c.Kind == record.Change_OUTPUT:
				if c.Kind, c.Flat = record.Change_CREATE, true; c.Overwrite {
					located = append(located, &record.Change{Kind: record.Change_EMPTY, Path: c.Path, Own: c.Own})
				}
			}
		}
		located = append(located, c)
	}
	return located
}

func placeOf(c *record.Change) mount.Place {
	return mount.Place{Subcluster: c.Own, Path: c.Path, Own: c.Own != ""}
}

// concerned returns the subclusters that a located change may concern.
func concerned(t *mount.Table, c *record.Change) (names []string) {
	if ofTable(c) {
		return []string{mount.Main}
	}
	for _, part := range t.Parts(placeOf(c)) {
		names = append(names, part.Subcluster)
	}
	return names
}

// Alone reports whether all that who can name is in this subcluster, and in v.
func (f Files) Alone(v *journal.View, who auth.Identity) bool {
	t := f.Mounts.At(v)
	return !who.Federated || f.Mounts.Self() == mount.Main && len(t.Mounts)+len(t.Operations) == 0
}

// CheckHere fails with fault.ErrElsewhere if the changes, or the tables that they rely on,
// concern another subcluster, and with fault.ErrMoving while any of them is frozen.
func (f Files) CheckHere(v *journal.View, who auth.Identity, changes []*record.Change, tables []string) error {
	t, self := f.Mounts.At(v), f.Mounts.Self()
	if t.Version == 0 {
		return nil
	}
	changes = locate(t, self, who, changes)
	other := func(name string) bool { return name != self }
	if len(tables) > 0 && self != mount.Main || slices.ContainsFunc(changes, func(c *record.Change) bool { return slices.ContainsFunc(concerned(t, c), other) }) {
		return fault.ErrElsewhere
	}
	for _, p := range frozenBy(changes, tables) {
		// Whatever else is wrong with it, Apply says.
		for _, err := range []error{f.Mounts.ReadTree(v, auth.Admin, p, 0), f.Mounts.Write(v, auth.Admin, p)} {
			if errors.Is(err, fault.ErrMoving) {
				return err
			}
		}
	}
	return nil
}

// frozenBy returns the paths of the operation that makes located changes.
func frozenBy(changes []*record.Change, tables []string) (paths []string) {
	for _, c := range changes {
		if ofTable(c) {
			paths = append(paths, mount.TablePath(c.Path))
		} else {
			paths = append(paths, c.Path)
		}
	}
	for _, name := range tables {
		paths = append(paths, mount.TablePath(name))
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// Apply makes changes that have passed CheckHere in the same transaction.
func (f Files) Apply(tx *journal.Tx, who auth.Identity, changes []*record.Change) error {
	return f.makePortion(tx, who, locate(f.Mounts.At(tx.View), f.Mounts.Self(), who, changes), false)
}

// makePortion makes located changes, as far as they concern this subcluster.
func (f Files) makePortion(tx *journal.Tx, who auth.Identity, changes []*record.Change, promised bool) error {
	t, self := f.Mounts.At(tx.View), f.Mounts.Self()
	for _, c := range changes {
		var err error
		switch who.Federated = c.Own == ""; {
		case !slices.Contains(concerned(t, c), self):
		case ofTable(c):
			err = f.Catalog.Alter(tx, who, c, promised)
		default:
			err = (&edit{Files: f, tx: tx, who: who, t: t, self: self}).make(c)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", c.Path, err)
		}
	}
	return nil
}

// An edit is the making of one change to files.
type edit struct {
	Files
	tx   *journal.Tx
	who  auth.Identity
	t    *mount.Table
	self string
}

// holds reports whether p is this subcluster's to change.
func (e *edit) holds(p string) bool { return !e.who.Federated || e.t.Holds(e.self, p) }

func (e *edit) make(c *record.Change) error {
	if namespace.IsSystem(c.Path) {
		return namespace.ErrSystem
	}
	clears := c.Kind == record.Change_DISCARD || c.Kind == record.Change_OUTPUT && c.Overwrite || (c.Kind == record.Change_EMPTY || c.Kind == record.Change_REPLACE_FILE) && (c.Own != "" || c.Path == "/")
	if e.holds(c.Path) {
		if err := e.Mounts.Alter(e.tx.View, e.who, c.Path, clears); err != nil {
			return err
		}
	}
	switch c.Kind {
	case record.Change_DISCARD:
		return e.trash(c.Path)
	case record.Change_EMPTY:
		return e.eachPart(c.Path, e.empty)
	case record.Change_REPLACE_FILE:
		return e.replaceFile(c)
	case record.Change_OUTPUT:
		return e.output(c)
	}
	if err := e.checkFolder(c.Path); err != nil {
		return err
	}
	if c.Kind == record.Change_CREATE {
		if err := e.eachPart(c.Path, e.checkEmpty); err != nil {
			return err
		}
	}
	return e.merge(c)
}

func (e *edit) output(c *record.Change) (err error) {
	if len(c.From) == 0 {
		err = e.CheckOutput(e.tx.View, e.who, c.Path, c.Overwrite)
	} else {
		err = e.Move(e.tx, e.who, c.From[0], c.Path, c.Overwrite)
	}
	if errors.Is(err, fs.ErrExist) {
		return fault.Newf(fs.ErrExist, "it already exists; remove it, or add `overwrite: true` to the stage")
	}
	return err
}
