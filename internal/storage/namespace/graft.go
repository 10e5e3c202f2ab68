package namespace

import (
	"io/fs"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A change that spans subclusters is checked at one time and made at another, when it may
// no longer fail. So here are checks that change nothing, and edits that check nothing.

// Moves is the folder in System where what moves into this subcluster is put together.
const Moves = System + "/moves"

// MoveHome returns the folder in Moves of one move.
func MoveHome(id uint64) string { return Moves + "/" + strconv.FormatUint(id, 10) }

// Delivery returns the folder in which a publication has its copy of a job's home.
func Delivery(id uint64) string { return MoveHome(id) + "/delivery" }

// CheckPath refuses what cannot be a path.
func CheckPath(p string) error {
	_, err := split(p)
	return err
}

// CheckUnlink reports why who could not take p out of its folder, if so.
func CheckUnlink(v *journal.View, who auth.Identity, p string) error {
	at, err := resolveExisting(v, who, p)
	if err != nil {
		return err
	}
	return allowUnlink(who, at.parent, at.found, p)
}

// Measure returns how many names and how much space e's tree takes. It may walk that.
func Measure(v *journal.View, e Entry) (names, space int64) {
	u := measure(v, e, nil)
	return u.names, u.space
}

// CheckDepth reports whether e's tree may be too deep to lie at p.
func CheckDepth(v *journal.View, e Entry, p string) error {
	if depth := uint64(strings.Count(p, "/")) + height(v, e.Id); depth > maxDepth {
		return fault.Newf(fs.ErrInvalid, "the folder could hold a path of %d names, over the limit of %d", depth, maxDepth)
	}
	return nil
}

// CheckPut reports why who could not put at p something of the given size, if so. It comes
// from the folder from, or from another subcluster if that is 0.
func CheckPut(v *journal.View, who auth.Identity, p string, isDir bool, policy Policy, names, space int64, from uint64) error {
	at, err := checkWay(v, who, p, isDir, policy)
	if err != nil {
		return err
	}
	return admit(v, at, usage{names, space}, max(from, unnamedID))
}

// Furnish returns what is at p. If there is nothing, it makes a folder there and wherever
// one is missing on the way. No folder's time changes.
func Furnish(tx *journal.Tx, p string) (Entry, error) {
	at, err := resolve(tx.View, auth.Admin, p)
	e := at.found
	for _, name := range at.missing {
		e = mkdir(tx, auth.Admin, e, name, parentMode)
		raise(tx, e)
	}
	return e, err
}

// Place moves e to p, making any folders on the way and discarding what is there.
func Place(tx *journal.Tx, e Entry, p string) error {
	dir, err := Furnish(tx, path.Dir(p))
	if err != nil {
		return err
	} else if !dir.Dir {
		return fault.Newf(fault.ErrNotDir, "%s is not a folder", path.Dir(p))
	}
	if old := child(tx.View, dir.Id, path.Base(p)); old.Exists() {
		Discard(tx, old)
	}
	raise(tx, move(tx, e, dir.Id, path.Base(p)))
	return nil
}

// Touch notes that the entries of the folder at p, if there is one, have changed.
func Touch(tx *journal.Tx, p string) {
	if e, err := Lookup(tx.View, auth.Admin, p); err == nil {
		e.Modified = time.Now().UnixNano()
		e.Save(tx)
	}
}

// Limits returns a folder's quota without its use, or nil if it has none.
func Limits(v *journal.View, dir uint64) *record.Tally {
	if t := new(record.Tally); v.Get(record.Tallies.Num(dir), t) && limited(t) {
		return &record.Tally{MaxNames: t.MaxNames, MaxSpace: t.MaxSpace}
	}
	return nil
}

// Adopt adds an inode from another subcluster, under its own number. If it is a folder, it
// is empty and has the given Limits.
func Adopt(tx *journal.Tx, e Entry, limits *record.Tally) {
	if link(tx, e); limits != nil {
		tx.Put(record.Tallies.Num(e.Id), &record.Tally{Names: 1, MaxNames: limits.MaxNames, MaxSpace: limits.MaxSpace})
	}
	enter(tx, e)
	raise(tx, e)
}

// Unname has e be a file that has yet to take its name.
func Unname(tx *journal.Tx, e Entry) { move(tx, e, unnamedID, strconv.FormatUint(e.Id, 16)) }

// Renumber has the inodes and the trash that are made from now on carry a subcluster's number.
func Renumber(tx *journal.Tx, subcluster uint32) {
	counter := record.Counters.Str("inode")
	tx.Put(counter, &record.Number{Value: uint64(subcluster)<<record.InodeBits | tx.Number(counter)&inodeMask})
	tx.Put(record.Counters.Str("trash"), &record.Number{Value: uint64(subcluster) << record.SerialBits})
}
