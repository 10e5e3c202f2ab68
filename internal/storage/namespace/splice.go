package namespace

import (
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// Supersede puts next, a changed copy of a file's inode, in that file's place under a new
// number, and discards the old one. It checks no quota, so next must take no more Space.
func Supersede(tx *journal.Tx, old Entry, next *record.Inode) {
	next.Id = tx.Next("inode")
	e := Entry{old.Parent, old.Name, next}
	e.AdoptXattrs(tx, old.Xattrs(tx.View))
	Discard(tx, old)
	link(tx, e)
	enter(tx, e)
}

// Absorb removes the files at paths, and saves e, which has grown by their contents. What they
// took is set against that, so that a folder that is over its quota can still be tidied.
func (e Entry) Absorb(tx *journal.Tx, who auth.Identity, paths []string) error {
	before := map[uint64]*record.Tally{}
	for id, t := range tallies(tx.View, e.Parent) {
		before[id] = t
	}
	for _, p := range paths {
		if err := Remove(tx, who, p, false); err != nil {
			return err
		}
	}
	leave(tx, child(tx.View, e.Parent, e.Name))
	e.Save(tx)
	enter(tx, e)
	for id, t := range tallies(tx.View, e.Parent) {
		if err := checkGain(tx.View, id, before[id], usageOf(t).minus(usageOf(before[id]))); err != nil {
			return err
		}
	}
	return nil
}
