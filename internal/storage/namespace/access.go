package namespace

import (
	"io/fs"
	"path"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// Access is a set of Unix permission bits.
type Access uint32

// The kinds of access.
const (
	Read   Access = 4
	Write  Access = 2
	search Access = 1
	list          = Read | search
)

const (
	sticky   = 0o1000
	modeBits = sticky | 0o777
)

var verbs = map[Access]string{
	Read: "read", Write: "write to", search: "enter", list: "list",
	Read | Write: "read and write", Write | search: "enter and write to", list | Write: "list and write to",
}

// Allow checks that who has the given access to e, whose path is p.
func Allow(who auth.Identity, e Entry, p string, need Access) error {
	bits := e.Mode
	if who.Name == e.Owner {
		bits >>= 6
	} else if who.In(e.Group) {
		bits >>= 3
	}
	if who.Admin || Access(bits)&need == need {
		return nil
	}
	return deny("%s may not %s %s (mode %03o, owner %s, group %s)", who.Name, verbs[need], p, e.Mode, e.Owner, e.Group)
}

func deny(format string, args ...any) error {
	return fault.Newf(fs.ErrPermission, "permission denied: "+format, args...)
}

// allowUnlink checks that who may take the entry at p out of its folder.
func allowUnlink(who auth.Identity, dir, e Entry, p string) error {
	if !dir.Exists() {
		return fault.Newf(fs.ErrInvalid, "the root folder cannot be moved, removed or replaced")
	}
	if err := Allow(who, dir, path.Dir(p), Write); err != nil {
		return err
	}
	if dir.Mode&sticky != 0 && !who.Admin && who.Name != dir.Owner && who.Name != e.Owner {
		return deny("%s belongs to %s, and its folder is sticky", p, e.Owner)
	}
	return nil
}

// allowEmptying checks that who may remove all that lies under dir.
func allowEmptying(v *journal.View, who auth.Identity, dir Entry, p string) error {
	if who.Admin || !dir.Dir {
		return nil
	}
	for e := range Children(v, dir.Id, "") {
		if err := Allow(who, dir, p, list); err != nil {
			return err
		}
		p := path.Join(p, e.Name)
		if err := allowUnlink(who, dir, e, p); err != nil {
			return err
		}
		if err := allowEmptying(v, who, e, p); err != nil {
			return err
		}
	}
	return nil
}

// Attributes are changes to an inode. Nil fields are left alone.
type Attributes struct {
	Mode               *uint32
	Owner, Group       *string
	Modified, Accessed *int64
	// Coding is for new files under a folder. A pointer to nil is to inherit it.
	Coding **record.Coding
}

// SetAttributes changes the inode at p, as far as Unix would let who.
func SetAttributes(tx *journal.Tx, who auth.Identity, p string, a Attributes) error {
	e, err := Lookup(tx.View, who, p)
	if err != nil {
		return err
	}
	if !who.Admin && who.Name != e.Owner {
		return deny("%s belongs to %s", p, e.Owner)
	}
	if a.Mode != nil {
		if err := checkMode(*a.Mode); err != nil {
			return err
		}
		e.Mode = *a.Mode
	}
	if a.Owner != nil && *a.Owner != e.Owner {
		if !who.Admin {
			return deny("only an admin may change an owner")
		}
		if err := auth.CheckName("user", *a.Owner); err != nil {
			return err
		}
		e.Owner = *a.Owner
	}
	if a.Group != nil && *a.Group != e.Group {
		if !who.Admin && !who.In(*a.Group) {
			return deny("%s is not in the group %s", who.Name, *a.Group)
		}
		if err := auth.CheckName("group", *a.Group); err != nil {
			return err
		}
		e.Group = *a.Group
	}
	if a.Modified != nil {
		e.Modified = *a.Modified
	}
	if a.Accessed != nil {
		e.Accessed = *a.Accessed
	}
	if a.Coding != nil {
		if !e.Dir {
			return fault.Newf(fault.ErrNotDir, "%s is a file, whose coding changes only by writing it anew", p)
		}
		e.Coding = *a.Coding
	}
	e.Save(tx)
	return nil
}

func checkMode(mode uint32) error {
	if mode&^modeBits != 0 {
		return fault.Newf(fs.ErrInvalid, "mode %o has bits beyond %o", mode, modeBits)
	}
	return nil
}
