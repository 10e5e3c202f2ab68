// Package catalog owns the definitions of SQL tables and views, and makes the changes
// that a script has planned to those and to files.
package catalog

import (
	"io/fs"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// maxTables keeps the list of all within one reply.
const maxTables = 100_000

// Files is what the catalog needs of storage, within a transaction.
type Files interface {
	// NewFolder fails if dir is a file or holds anything. CheckFolder fails unless who may add to it.
	NewFolder(tx *journal.Tx, who auth.Identity, dir string) error
	CheckFolder(tx *journal.Tx, who auth.Identity, dir string) error
	// Merge moves the files of the tasks under each of the folders in from to the same places under to.
	Merge(tx *journal.Tx, who auth.Identity, from []string, to string) error
	// ReplaceFile moves the one file under the folders in from, if any, to a path.
	ReplaceFile(tx *journal.Tx, who auth.Identity, from []string, to string) error
	// Trash puts in the trash what is at a path, if anything. Empty leaves the folder itself.
	Trash(tx *journal.Tx, who auth.Identity, path string) error
	Empty(tx *journal.Tx, who auth.Identity, dir string) error
	// Digests has a number for each folder at or under a path that holds files, or for the
	// file that is there. It changes when those do.
	Digests(v *journal.View, who auth.Identity, path string) (map[string]uint64, error)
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
		all = append(all, &record.Table{Id: t.Id, Name: t.Name, Owner: t.Owner, Location: t.Location, External: t.External})
	}
	return all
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
