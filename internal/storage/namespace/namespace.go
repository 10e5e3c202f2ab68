// Package namespace owns the tree of files and folders, who may do what in it,
// and how much each folder may hold. Its functions work inside a journal view or
// transaction, so a caller can combine them with other changes in one atomic step.
package namespace

import (
	"cmp"
	"errors"
	"io/fs"
	"iter"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// Inode numbers with a fixed meaning.
const (
	rootID = 1
	// unnamedID is the parent of new files that have yet to take their name.
	unnamedID = 2
	// removedID is the parent of removed trees that have yet to be reaped.
	removedID = 3
	// trashID is the parent of removed trees that can still be restored.
	trashID = 4
)

const (
	// inodeMask leaves out the number of the subcluster that has made an inode.
	inodeMask = 1<<record.InodeBits - 1
	// idsPerMillisecond keeps the rest within that for two centuries.
	idsPerMillisecond = 1024
)

// Limits on a path.
const (
	maxName  = 255
	MaxPath  = 4096
	maxDepth = 512 // names
)

// System is the folder of Fallow's own files. Listings of the root leave it out.
const System = "/.fallow"

// ErrSystem refuses a change to System.
var ErrSystem = deny("%s is Fallow's own", System)

// An Entry is an inode in its place.
type Entry struct {
	Parent uint64
	Name   string
	*record.Inode
}

func (e Entry) key() record.Key { return record.Entries.Num(e.Parent).Str(e.Name) }

func (e Entry) isSystem() bool { return e.Parent == rootID && e.Name == System[1:] }

// Exists reports whether e is anything but the zero Entry.
func (e Entry) Exists() bool { return e.Inode != nil }

// Save writes back a change to e's inode. One that may alter Space needs Resize.
func (e Entry) Save(tx *journal.Tx) { tx.Put(e.key(), e.Inode) }

// Init begins a term, and makes the root folder unless it is there.
func Init(tx *journal.Tx) {
	// Inode numbers jump ahead with the clock. If an old copy of the state used
	// one again, a reader that has it open would get another file's bytes.
	counter := record.Counters.Str("inode")
	last := tx.Number(counter)
	tx.Put(counter, &record.Number{Value: max(last, last&^inodeMask|uint64(time.Now().UnixMilli())*idsPerMillisecond)})
	if child(tx.View, 0, "").Exists() {
		return
	}
	link(tx, Entry{Inode: &record.Inode{
		Id: rootID, Dir: true, Mode: 0o755, Owner: auth.Admin.Name, Group: auth.Admin.Name, Modified: time.Now().UnixNano(),
	}})
}

// How a file is kept unless its maker says otherwise.
const (
	DefaultReplicas  = 3
	DefaultBlockSize = 128 << 20
)

// IsSystem reports whether p is System or lies in it.
func IsSystem(p string) bool { return within(p, System) }

// JobHome returns the folder in System where a job keeps its data.
func JobHome(job uint64) string { return System + "/jobs/" + strconv.FormatUint(job, 10) }

// JobOf returns the job in whose home p lies, if any.
func JobOf(p string) (job uint64, ok bool) {
	rest, ok := strings.CutPrefix(p, System+"/jobs/")
	digits, _, _ := strings.Cut(rest, "/")
	job, err := strconv.ParseUint(digits, 10, 64)
	return job, ok && err == nil
}

// MayCreate reports whether p lies outside System, or in the home of who's job. An admin's
// job may also write in Moves.
func MayCreate(who auth.Identity, p string) bool {
	return !IsSystem(p) || who.Role == auth.Job && (within(path.Dir(p), JobHome(who.Job)) || who.Admin && within(p, Moves))
}

func within(p, dir string) bool { return p == dir || strings.HasPrefix(p, dir+"/") }

func split(p string) ([]string, error) {
	switch {
	case p == "/":
		return nil, nil
	case len(p) > MaxPath:
		return nil, fault.Newf(fs.ErrInvalid, "the path has %d bytes, over the limit of %d", len(p), MaxPath)
	case !path.IsAbs(p) || path.Clean(p) != p || strings.ContainsRune(p, 0):
		return nil, fault.Newf(fs.ErrInvalid, "%q is not a clean, absolute path", p)
	}
	names := strings.Split(p[1:], "/")
	if len(names) > maxDepth {
		return nil, fault.Newf(fs.ErrInvalid, "the path has %d names, over the limit of %d", len(names), maxDepth)
	}
	for _, name := range names {
		if len(name) > maxName {
			return nil, fault.Newf(fs.ErrInvalid, "a name has %d bytes, over the limit of %d", len(name), maxName)
		}
	}
	return names, nil
}

func child(v *journal.View, parent uint64, name string) Entry {
	e := Entry{parent, name, new(record.Inode)}
	if !v.Get(e.key(), e.Inode) {
		return Entry{}
	}
	return e
}

// A place is as far as a path leads.
type place struct {
	parent  Entry    // of found; zero for the root
	found   Entry    // the last entry that exists
	path    string   // of found
	missing []string // the names beyond it
}

// folder returns the last folder that exists above the path.
func (at place) folder() Entry {
	if len(at.missing) == 0 {
		return at.parent
	}
	return at.found
}

func resolve(v *journal.View, who auth.Identity, p string) (place, error) {
	names, err := split(p)
	if err != nil {
		return place{}, err
	}
	at := place{found: child(v, 0, ""), path: "/"}
	for i, end := 0, 0; i < len(names); i++ {
		if !at.found.GetDir() {
			return place{}, fault.Newf(fault.ErrNotDir, "%s is not a folder", at.path)
		}
		if err := Allow(who, at.found, at.path, search); err != nil {
			return place{}, err
		}
		next := child(v, at.found.Id, names[i])
		if !next.Exists() {
			at.missing = names[i:]
			break
		}
		end += 1 + len(names[i])
		at = place{parent: at.found, found: next, path: p[:end]}
	}
	return at, nil
}

func resolveExisting(v *journal.View, who auth.Identity, p string) (place, error) {
	at, err := resolve(v, who, p)
	if err == nil && (len(at.missing) > 0 || !at.found.Exists()) {
		err = fs.ErrNotExist
	}
	return at, err
}

// Lookup returns the entry at p.
func Lookup(v *journal.View, who auth.Identity, p string) (Entry, error) {
	at, err := resolveExisting(v, who, p)
	return at.found, err
}

// Open returns the entry at p, if who has the given access to it.
func Open(v *journal.View, who auth.Identity, p string, need Access) (Entry, error) {
	e, err := Lookup(v, who, p)
	if err != nil {
		return Entry{}, err
	}
	return e, Allow(who, e, p, need)
}

// CodingFor returns the coding that the nearest folder above p sets, if any.
func CodingFor(v *journal.View, p string) (coding *record.Coding) {
	names, _ := split(path.Dir(p))
	for e := child(v, 0, ""); e.GetDir(); names = names[1:] {
		if coding = cmp.Or(e.Coding, coding); len(names) == 0 {
			break
		}
		e = child(v, e.Id, names[0])
	}
	return coding
}

// OpenFolder returns the folder at p, if who may list it.
func OpenFolder(v *journal.View, who auth.Identity, p string) (Entry, error) {
	e, err := Open(v, who, p, list)
	if e.Exists() && !e.Dir {
		err = fault.ErrNotDir
	}
	return e, err
}

var errRemoved = fault.Newf(fs.ErrNotExist, "the file has been removed or replaced")

// Find returns the inode with the given id and its path, which is empty for a
// file that has yet to take its name. It checks no permission.
func Find(v *journal.View, id uint64) (e Entry, p string, err error) {
	for id != rootID && id != unnamedID {
		var l record.Link
		if !v.Get(record.Links.Num(id), &l) || l.Parent == removedID || l.Parent == trashID {
			return Entry{}, "", errRemoved
		}
		if !e.Exists() {
			e = child(v, l.Parent, l.Name)
		}
		id, p = l.Parent, "/"+l.Name+p
	}
	if !e.Exists() {
		return Entry{}, "", errRemoved
	}
	if id == unnamedID {
		p = ""
	}
	return e, p, nil
}

// FindAnywhere returns the inode with the given id even if it has been removed,
// and the zero Entry once it has been reaped.
func FindAnywhere(v *journal.View, id uint64) Entry {
	var l record.Link
	if !v.Get(record.Links.Num(id), &l) {
		return Entry{}
	}
	return child(v, l.Parent, l.Name)
}

// Children yields, by name, the entries of dir whose names are above after.
func Children(v *journal.View, dir uint64, after string) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		prefix := record.Entries.Num(dir)
		for key, inode := range journal.Range[record.Inode](v, prefix.Str(after).Next(), prefix.End()) {
			e := Entry{dir, key.StrAfter(prefix), inode}
			if !e.isSystem() && !yield(e) {
				return
			}
		}
	}
}

// Walk calls visit for p and all that lies under it, each folder before its
// entries. It fails at a folder that who may not list. visit may return fs.SkipDir to
// leave out what lies under the path that it is given.
func Walk(v *journal.View, who auth.Identity, p string, visit func(path string, e Entry) error) error {
	e, err := Lookup(v, who, p)
	if err != nil {
		return err
	}
	return walk(v, who, p, e, visit)
}

func walk(v *journal.View, who auth.Identity, p string, e Entry, visit func(string, Entry) error) error {
	if err := visit(p, e); errors.Is(err, fs.SkipDir) {
		return nil
	} else if err != nil || !e.Dir {
		return err
	}
	if err := Allow(who, e, p, list); err != nil {
		return err
	}
	for c := range Children(v, e.Id, "") {
		if err := walk(v, who, path.Join(p, c.Name), c, visit); err != nil {
			return err
		}
	}
	return nil
}
