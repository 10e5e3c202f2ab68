package namespace

import (
	"io/fs"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// Extended attributes lie apart from their inode, which every lookup through it has to read.

// The limits are HDFS's.
const (
	maxXattrs    = 32
	maxXattrSize = 16 << 10 // of the value, and the name after its prefix
)

// Xattrs returns all of e's extended attributes.
func (e Entry) Xattrs(v *journal.View) map[string][]byte {
	if !e.Annotated {
		return nil
	}
	values, prefix := map[string][]byte{}, record.Xattrs.Num(e.Id)
	for key, value := range journal.Scan[record.Text](v, prefix) {
		values[key.StrAfter(prefix)] = value.Text
	}
	return values
}

// AdoptXattrs gives e the Xattrs of an inode of which it is a copy.
func (e Entry) AdoptXattrs(tx *journal.Tx, values map[string][]byte) {
	for name, value := range values {
		tx.Put(e.xattrKey(name), &record.Text{Text: value})
	}
}

func (e Entry) xattrKey(name string) record.Key { return record.Xattrs.Num(e.Id).Str(name) }

// GetXattrs returns those extended attributes of p that who may see.
func GetXattrs(v *journal.View, who auth.Identity, p string) (map[string][]byte, error) {
	e, err := Open(v, who, p, Read)
	if err != nil {
		return nil, err
	}
	values := e.Xattrs(v)
	for name := range values {
		if checkXattr(who, name, nil) != nil {
			delete(values, name)
		}
	}
	return values, nil
}

// SetXattr gives p an extended attribute. It needs create to add one, and replace to change one.
func SetXattr(tx *journal.Tx, who auth.Identity, p, name string, value []byte, create, replace bool) error {
	e, err := openToAnnotate(tx.View, who, p, name, value)
	if err != nil {
		return err
	}
	switch has := tx.Has(e.xattrKey(name)); {
	case has && !replace:
		return fault.Newf(fs.ErrExist, "it has the attribute %.100q already", name)
	case !has && !create:
		return noXattr(name)
	case !has && len(e.Xattrs(tx.View)) >= maxXattrs:
		return fault.Newf(fs.ErrInvalid, "it has %d attributes, which is the limit; remove one", maxXattrs)
	}
	tx.Put(e.xattrKey(name), &record.Text{Text: value})
	e.Annotated = true
	e.Save(tx)
	return nil
}

// RemoveXattr undoes SetXattr.
func RemoveXattr(tx *journal.Tx, who auth.Identity, p, name string) error {
	e, err := openToAnnotate(tx.View, who, p, name, nil)
	if err != nil {
		return err
	} else if !tx.Has(e.xattrKey(name)) {
		return noXattr(name)
	}
	tx.Delete(e.xattrKey(name))
	return nil
}

func noXattr(name string) error {
	return fault.Newf(fault.ErrNoAttribute, "it has no attribute %.100q", name)
}

// openToAnnotate returns the entry at p, if who may give it the attribute.
func openToAnnotate(v *journal.View, who auth.Identity, p, name string, value []byte) (Entry, error) {
	if err := checkXattr(who, name, value); err != nil {
		return Entry{}, err
	}
	e, err := Lookup(v, who, p)
	switch {
	case err != nil:
		return Entry{}, err
	case !e.Dir || e.Mode&sticky == 0:
		return e, Allow(who, e, p, Write)
	case !who.Admin && who.Name != e.Owner:
		return Entry{}, deny("%s is sticky, and belongs to %s", p, e.Owner)
	}
	return e, nil
}

// checkXattr refuses an attribute that who could give to no file.
func checkXattr(who auth.Identity, name string, value []byte) error {
	kind, rest, _ := strings.Cut(name, ".")
	switch size := len(rest) + len(value); {
	case kind == "system" || kind == "security" || kind == "raw":
		return deny("attributes that start with %s. are reserved", kind)
	case kind != "user" && kind != "trusted" || rest == "" || strings.ContainsRune(rest, 0):
		return fault.Newf(fs.ErrInvalid, "%.100q is not an attribute's name; write user.NAME, or as an admin trusted.NAME", name)
	case kind == "trusted" && !who.Admin:
		return deny("attributes that start with trusted. are for admins")
	case size > maxXattrSize:
		return fault.Newf(fs.ErrInvalid, "the attribute's name and value have %d bytes, over the limit of %d", size, maxXattrSize)
	}
	return nil
}
