// Package catalog owns the definitions of SQL tables and views, and makes the changes
// that a script has planned to those and to files.
package catalog

import (
	"fmt"
	"io/fs"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// maxTables keeps the list of all within one reply.
const maxTables = 100_000

// Files is what the catalog needs of storage, within a transaction.
type Files interface {
	// NewFolder fails if something is at dir. CheckFolder fails unless who may add to it.
	NewFolder(tx *journal.Tx, who auth.Identity, dir string) error
	CheckFolder(tx *journal.Tx, who auth.Identity, dir string) error
	// Merge moves the files under each of the folders in from to the same places under to.
	// With replace, what those places held goes to the trash.
	Merge(tx *journal.Tx, who auth.Identity, from []string, to string, replace bool) error
	// ReplaceFile moves the one file under the folders in from, if any, to a path.
	ReplaceFile(tx *journal.Tx, who auth.Identity, from []string, to string) error
	// Trash puts in the trash what is at a path, if anything. Empty leaves a folder like it.
	Trash(tx *journal.Tx, who auth.Identity, path string) error
	Empty(tx *journal.Tx, who auth.Identity, dir string) error
}

func key(name string) record.Key { return record.Tables.Str(strings.ToLower(name)) }

// Get returns the table or view of a name, in any case, or nil.
func Get(v *journal.View, name string) *record.Table {
	if t := new(record.Table); !strings.Contains(name, "\x00") && v.Get(key(name), t) {
		return t
	}
	return nil
}

// List returns all tables and views by name, without their columns.
func List(v *journal.View) (all []*record.Table) {
	for _, t := range journal.Scan[record.Table](v, record.Tables) {
		all = append(all, &record.Table{Name: t.Name, Owner: t.Owner, Location: t.Location, External: t.External})
	}
	return all
}

// Apply makes a plan's changes as who. folder says where the parts of an export are.
func Apply(tx *journal.Tx, files Files, who auth.Identity, plan *record.Plan, folder func(*record.Origin) string) error {
	for _, e := range plan.Expectations {
		if t := Get(tx.View, e.Name); t.GetId() != e.Id || e.Revision != nil && t.GetRevision() != *e.Revision {
			return fault.Newf(fault.ErrStale, "the table %s was changed by another statement while this one ran, so nothing has been written; run it again", e.Name)
		}
	}
	for _, c := range plan.Changes {
		var from []string
		for i := 0; i < len(c.Origins) && folder != nil; i++ {
			from = append(from, folder(c.Origins[i]))
		}
		if err := apply(tx, files, who, c, from); err != nil {
			return fmt.Errorf("%s: %w", c.Path, err)
		}
		if t := Get(tx.View, c.Written); t != nil {
			t.Revision++
			tx.Put(key(t.Name), t)
		}
	}
	return nil
}

func apply(tx *journal.Tx, files Files, who auth.Identity, c *record.Change, from []string) (err error) {
	switch c.Kind {
	case record.Change_DEFINE:
		return define(tx, who, proto.CloneOf(c.Table))
	case record.Change_FORGET:
		return forget(tx, who, c.Path)
	case record.Change_DISCARD:
		return files.Trash(tx, who, c.Path)
	case record.Change_EMPTY:
		return files.Empty(tx, who, c.Path)
	case record.Change_REPLACE_FILE:
		return files.ReplaceFile(tx, who, from, c.Path)
	case record.Change_CREATE:
		err = files.NewFolder(tx, who, c.Path)
	default:
		err = files.CheckFolder(tx, who, c.Path)
	}
	if err != nil {
		return err
	}
	return files.Merge(tx, who, from, c.Path, c.Kind == record.Change_REPLACE_PARTITIONS)
}

func define(tx *journal.Tx, who auth.Identity, t *record.Table) error {
	t.Id, t.Owner, t.Created = tx.Next("table"), who.Name, time.Now().UnixNano()
	switch {
	case Get(tx.View, t.Name) != nil:
		return fault.Newf(fs.ErrExist, "there is a table of that name")
	case t.Id-tx.Number(record.Counters.Str("dropped table")) > maxTables:
		return fault.Newf(fault.ErrNoSpace, "there are %d tables and views, which is the limit", maxTables)
	}
	tx.Put(key(t.Name), t)
	return nil
}

func forget(tx *journal.Tx, who auth.Identity, name string) error {
	if t := Get(tx.View, name); !who.Admin && who.Name != t.GetOwner() {
		return fault.Newf(fs.ErrPermission, "permission denied: it belongs to %s", t.GetOwner())
	}
	tx.Next("dropped table")
	tx.Delete(key(name))
	return nil
}
