package namespace

import (
	"io/fs"
	"iter"
	"strconv"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// An Item is a file or a tree in the trash, which lies outside the root folder,
// so that no path leads to it and no quota counts it.
type Item struct {
	ID uint64 // rises with each removal
	*record.Trashed
}

func trashName(id uint64) string { return strconv.FormatUint(id, 16) }

// IsDir reports whether the item is a folder.
func (i Item) IsDir(v *journal.View) bool { return child(v, trashID, trashName(i.ID)).GetDir() }

// Space returns what the item's files take. It may walk the tree.
func (i Item) Space(v *journal.View) int64 {
	if e := child(v, trashID, trashName(i.ID)); e.Exists() {
		return measure(v, e, nil).space
	}
	return 0
}

// Files returns the ids of the item's files.
func (i Item) Files(v *journal.View) (ids []uint64) {
	var visit func(e Entry)
	visit = func(e Entry) {
		if !e.Dir {
			ids = append(ids, e.Id)
			return
		}
		for c := range Children(v, e.Id, "") {
			visit(c)
		}
	}
	if e := child(v, trashID, trashName(i.ID)); e.Exists() {
		visit(e)
	}
	return ids
}

// Trash is Remove, but keeps what it removes until Restore or Purge.
func Trash(tx *journal.Tx, who auth.Identity, p string, recursive bool) error {
	return remove(tx, who, p, recursive, func(tx *journal.Tx, e Entry) {
		id := tx.Next("trash")
		move(tx, e, trashID, trashName(id))
		tx.Put(record.Trash.Num(id), &record.Trashed{User: who.Name, Path: p, Removed: time.Now().UnixNano()})
	})
}

// Trashed yields, the oldest first, everyone's items whose ids are above after.
func Trashed(v *journal.View, after uint64) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for key, t := range journal.Range[record.Trashed](v, record.Trash.Num(after).Next(), record.Trash.End()) {
			if !yield(Item{key.NumAfter(record.Trash), t}) {
				return
			}
		}
	}
}

// Restore moves an item of who's to p, making any missing parents. An admin may
// restore anyone's.
func Restore(tx *journal.Tx, who auth.Identity, id uint64, p string) error {
	e, err := InTrash(tx.View, who, id)
	if err != nil {
		return err
	}
	tx.Delete(record.Trash.Num(id))
	return put(tx, who, e, p, Policy{Parents: true})
}

// InTrash returns an item that who may restore.
func InTrash(v *journal.View, who auth.Identity, id uint64) (Entry, error) {
	var t record.Trashed
	e := child(v, trashID, trashName(id))
	if !e.Exists() || !v.Get(record.Trash.Num(id), &t) || t.User != who.Name && !who.Admin {
		return Entry{}, fault.Newf(fs.ErrNotExist, "%s's trash has no item %d", who.Name, id)
	}
	return e, nil
}

// Purge leaves an item, if it is still in the trash, to Reap.
func Purge(tx *journal.Tx, id uint64) {
	if e := child(tx.View, trashID, trashName(id)); e.Exists() {
		Discard(tx, e)
		tx.Delete(record.Trash.Num(id))
	}
}
