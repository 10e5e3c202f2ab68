package namespace

import (
	"io/fs"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// Walks recurse, so no tree may be deeper than maxDepth. A limit on paths does not
// see to that, since one deep tree can be moved into another. Each folder therefore
// has a height: at least as many levels as lie below it. It rises at once, and
// falls only when it is in the way.

func height(v *journal.View, dir uint64) uint64 { return v.Number(record.Heights.Num(dir)) }

// raise brings the heights above e up to date, after it has been put in its place.
func raise(tx *journal.Tx, e Entry) {
	h := uint64(1)
	if e.Dir {
		h += height(tx.View, e.Id)
	}
	for at := (&record.Link{Parent: e.Parent}); at.Parent > rootID && height(tx.View, at.Parent) < h; h++ {
		tx.Put(record.Heights.Num(at.Parent), &record.Number{Value: h})
		if !tx.Get(record.Links.Num(at.Parent), at) {
			return
		}
	}
}

// checkDepth reports whether e's tree is too deep to lie at p.
func checkDepth(tx *journal.Tx, e Entry, p string) error {
	depth := uint64(strings.Count(p, "/"))
	if !e.Dir || depth+height(tx.View, e.Id) <= maxDepth {
		return nil
	}
	if depth += remeasure(tx, e.Id); depth > maxDepth {
		return fault.Newf(fs.ErrInvalid, "the folder would hold a path of %d names, over the limit of %d", depth, maxDepth)
	}
	return nil
}

func remeasure(tx *journal.Tx, dir uint64) (h uint64) {
	for e := range Children(tx.View, dir, "") {
		if h = max(h, 1); e.Dir {
			h = max(h, 1+remeasure(tx, e.Id))
		}
	}
	if h != height(tx.View, dir) {
		tx.Put(record.Heights.Num(dir), &record.Number{Value: h})
	}
	return h
}
