// Package catalog owns the definitions of SQL tables and views, and checks the changes
// that a script has planned to those and to files.
package catalog

import (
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

// Stored is the tables in a server's state, for storage to change along with their files.
type Stored struct{}

// Get is the function of that name.
func (Stored) Get(v *journal.View, name string) *record.Table { return Get(v, name) }

// List is the function of that name.
func (Stored) List(v *journal.View) []*record.Table { return List(v) }

// Alter defines or forgets a table. If that has been promised, no limit is in its way.
func (Stored) Alter(tx *journal.Tx, who auth.Identity, c *record.Change, promised bool) error {
	if c.Kind == record.Change_FORGET {
		return forget(tx, who, c.Path)
	}
	return define(tx, who, proto.CloneOf(c.Table), promised)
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

func define(tx *journal.Tx, who auth.Identity, t *record.Table, promised bool) error {
	t.Id, t.Owner, t.Created = tx.Next("table"), who.Name, time.Now().UnixNano()
	switch {
	case Get(tx.View, t.Name) != nil:
		return fault.Newf(fs.ErrExist, "there is a table of that name")
	case t.Id-tx.Number(record.Counters.Str("dropped table")) > maxTables && !promised:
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
