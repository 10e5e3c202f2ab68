package namespace

import (
	"io/fs"
	"path"
	"strconv"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// parentMode is the mode of a folder that is made on the way to something else.
const parentMode = 0o755

// A Policy says what may be done to make way for an entry.
type Policy struct {
	Parents bool // make missing folders on the way
	Replace bool // remove what is there: a file for a file, an empty folder for a folder
	Tree    bool // with Replace, remove whatever is there
}

// Mkdir makes a folder. With parents it also makes those missing on the way,
// and succeeds if the folder is there already.
func Mkdir(tx *journal.Tx, who auth.Identity, p string, mode uint32, parents bool) error {
	if err := checkMode(mode); err != nil {
		return err
	}
	if e, err := Lookup(tx.View, who, p); err == nil && e.Dir && parents {
		return nil
	}
	at, err := checkNew(tx.View, who, p, true, Policy{Parents: parents})
	if err != nil {
		return err
	}
	raise(tx, mkdir(tx, who, makeWay(tx, who, at), path.Base(p), mode))
	return nil
}

// Home returns the path of a user's home folder.
func Home(user string) string { return "/user/" + user }

// MakeHome gives a user the folder home, unless something is there.
func MakeHome(tx *journal.Tx, home, user string) error {
	if _, err := Lookup(tx.View, auth.Admin, home); err == nil {
		return nil
	}
	if err := Mkdir(tx, auth.Admin, home, parentMode, true); err != nil {
		return err
	}
	return SetAttributes(tx, auth.Admin, home, Attributes{Owner: &user, Group: &user})
}

// Create makes a file that is meant for p, but has no name until Publish gives
// it one. It fails now if Publish would.
func Create(tx *journal.Tx, who auth.Identity, p string, inode *record.Inode, policy Policy) (Entry, error) {
	if err := checkMode(inode.Mode); err != nil {
		return Entry{}, err
	}
	at, err := checkNew(tx.View, who, p, false, policy)
	if err != nil {
		return Entry{}, err
	}
	inode.Owner, inode.Group = who.Name, at.folder().Group
	return CreateUnnamed(tx, inode), nil
}

// CreateUnnamed makes a file that is meant for no path.
func CreateUnnamed(tx *journal.Tx, inode *record.Inode) Entry {
	inode.Id, inode.Modified = tx.Next("inode"), time.Now().UnixNano()
	e := Entry{unnamedID, strconv.FormatUint(inode.Id, 16), inode}
	link(tx, e)
	return e
}

// Publish gives a file from Create its name.
func Publish(tx *journal.Tx, who auth.Identity, e Entry, p string, policy Policy) error {
	Unclaim(tx, e.Id, p)
	return put(tx, who, e, p, policy)
}

// put moves e to p, if who may put it there and the quotas allow.
func put(tx *journal.Tx, who auth.Identity, e Entry, p string, policy Policy) error {
	at, err := checkWay(tx.View, who, p, e.Dir, policy)
	if err != nil {
		return err
	}
	if err := checkDepth(tx, e, p); err != nil {
		return err
	}
	if len(at.missing) == 0 && e.Dir {
		if err := inheritQuota(tx, e, at); err != nil {
			return err
		}
	}
	if tallied(tx.View, at.folder().Id) {
		if err := admit(tx.View, at, count(tx, e), e.Parent); err != nil {
			return err
		}
	}
	raise(tx, move(tx, e, makeWay(tx, who, at).Id, path.Base(p)))
	return nil
}

// Rename moves a file or a whole folder.
func Rename(tx *journal.Tx, who auth.Identity, from, to string, policy Policy) error {
	at, err := resolveExisting(tx.View, who, from)
	if err != nil {
		return err
	}
	if err := allowUnlink(who, at.parent, at.found, from); err != nil {
		return err
	}
	if from == to {
		return nil
	}
	if within(to, from) || policy.Tree && within(from, to) {
		return fault.Newf(fs.ErrInvalid, "%s and %s lie one inside the other", from, to)
	}
	touch(tx, at.parent)
	return put(tx, who, at.found, to, policy)
}

// Remove removes a file, an empty folder or, if recursive, any folder. However
// large that is, it goes at once; Reap frees what it held.
func Remove(tx *journal.Tx, who auth.Identity, p string, recursive bool) error {
	return remove(tx, who, p, recursive, Discard)
}

func remove(tx *journal.Tx, who auth.Identity, p string, recursive bool, dispose func(*journal.Tx, Entry)) error {
	at, err := resolveExisting(tx.View, who, p)
	if err != nil {
		return err
	}
	if err := checkRemoval(tx.View, who, at, recursive); err != nil {
		return err
	}
	dispose(tx, at.found)
	touch(tx, at.parent)
	return nil
}

// CheckRemove reports why who could not remove p and all that lies under it, if so.
func CheckRemove(v *journal.View, who auth.Identity, p string) error {
	at, err := resolveExisting(v, who, p)
	if err != nil {
		return err
	}
	return checkRemoval(v, who, at, true)
}

// Discard takes e out of the tree and leaves it to Reap.
func Discard(tx *journal.Tx, e Entry) { move(tx, e, removedID, strconv.FormatUint(e.Id, 16)) }

// CheckFolder reports why who could not move a folder to p, if so.
func CheckFolder(v *journal.View, who auth.Identity, p string, policy Policy) error {
	_, err := checkNew(v, who, p, true, policy)
	return err
}

func checkRemoval(v *journal.View, who auth.Identity, at place, recursive bool) error {
	if err := allowUnlink(who, at.parent, at.found, at.path); err != nil {
		return err
	}
	if recursive {
		return allowEmptying(v, who, at.found, at.path)
	}
	if at.found.Dir {
		for range Children(v, at.found.Id, "") {
			return fault.ErrNotEmpty
		}
	}
	return nil
}

// checkWay checks that who may put a file or folder at p.
func checkWay(v *journal.View, who auth.Identity, p string, isDir bool, policy Policy) (place, error) {
	at, err := resolve(v, who, p)
	switch {
	case err != nil:
		return at, err
	case len(at.missing) > 1 && !policy.Parents:
		return at, fault.Newf(fs.ErrNotExist, "folder %s does not exist", path.Join(at.path, at.missing[0]))
	case len(at.missing) > 0:
		return at, Allow(who, at.found, at.path, Write)
	case !policy.Replace:
		return at, fs.ErrExist
	case at.found.Dir && !isDir && !policy.Tree:
		return at, fault.Newf(fault.ErrIsDir, "%s is a folder", p)
	case !at.found.Dir && isDir && !policy.Tree:
		return at, fault.Newf(fault.ErrNotDir, "%s is not a folder", p)
	}
	return at, checkRemoval(v, who, at, policy.Tree)
}

// checkNew is checkWay for something empty, whose name the quotas must allow.
func checkNew(v *journal.View, who auth.Identity, p string, isDir bool, policy Policy) (place, error) {
	at, err := checkWay(v, who, p, isDir, policy)
	if err != nil || IsSystem(p) {
		return at, err
	}
	return at, admit(v, at, usage{names: 1}, unnamedID)
}

// makeWay clears a place from checkWay, and returns the folder to put the entry in.
func makeWay(tx *journal.Tx, who auth.Identity, at place) Entry {
	if len(at.missing) == 0 {
		Discard(tx, at.found)
		touch(tx, at.parent)
		return at.parent
	}
	dir := at.found
	touch(tx, dir)
	for _, name := range at.missing[:len(at.missing)-1] {
		dir = mkdir(tx, who, dir, name, parentMode)
	}
	return dir
}

// mkdir gives the new folder its parent's group, as BSD and HDFS do.
func mkdir(tx *journal.Tx, who auth.Identity, parent Entry, name string, mode uint32) Entry {
	e := Entry{parent.Id, name, &record.Inode{
		Id: tx.Next("inode"), Dir: true, Mode: mode, Owner: who.Name, Group: parent.Group, Modified: time.Now().UnixNano(),
	}}
	link(tx, e)
	if !e.isSystem() {
		enter(tx, e)
	}
	return e
}

func link(tx *journal.Tx, e Entry) {
	e.Save(tx)
	tx.Put(record.Links.Num(e.Id), &record.Link{Parent: e.Parent, Name: e.Name})
}

func move(tx *journal.Tx, e Entry, parent uint64, name string) Entry {
	leave(tx, e)
	tx.Delete(e.key())
	e.Parent, e.Name = parent, name
	link(tx, e)
	enter(tx, e)
	return e
}

func touch(tx *journal.Tx, dir Entry) {
	dir.Modified = time.Now().UnixNano()
	dir.Save(tx)
}

// Reap deletes removed entries until it has spent budget, one for each entry
// and whatever release spends. release frees a file's contents within the
// budget, and must have finished if it leaves any. Reap reports whether more
// may remain.
func Reap(tx *journal.Tx, budget int, release func(file uint64, budget int) (left int)) (more bool) {
	return reap(tx, removedID, budget, release) <= 0
}

func reap(tx *journal.Tx, dir uint64, budget int, release func(uint64, int) int) int {
	for e := range Children(tx.View, dir, "") {
		if e.Dir {
			budget = reap(tx, e.Id, budget, release)
		} else {
			budget = release(e.Id, budget)
		}
		if budget <= 0 {
			break
		}
		tx.Delete(e.key())
		tx.Delete(record.Links.Num(e.Id))
		for name := range e.Xattrs(tx.View) {
			tx.Delete(e.xattrKey(name))
			budget = max(budget-1, 1)
		}
		if e.Dir {
			tx.Delete(record.Tallies.Num(e.Id))
			tx.Delete(record.Heights.Num(e.Id))
		}
		budget--
	}
	return budget
}
