package directory

import (
	"io/fs"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

const (
	maxUsers       = 100_000
	maxGroups      = 256  // of one user
	maxCredentials = 1000 // of one user, that have not expired
)

var errAdminStays = fault.Newf(fs.ErrInvalid, "the user %s stays an admin, so that a server's %s always gets in", auth.Admin.Name, auth.AdminFile)

// A Change is what to alter of a user's rights.
type Change struct {
	Join, Leave []string // groups
	Admin       *bool
}

func (c Change) apply(name string, u *record.User) error {
	for _, group := range slices.Concat(c.Join, c.Leave) {
		if err := auth.CheckName("group", group); err != nil {
			return err
		}
	}
	for _, group := range c.Leave {
		if group == name {
			return fault.Newf(fs.ErrInvalid, "%s cannot leave the group of the same name", name)
		}
		// A misspelt name must not pass for a right that has been taken away.
		if !slices.Contains(u.Groups, group) {
			return fault.Newf(fs.ErrNotExist, "%s is not in the group %s", name, group)
		}
	}
	groups := slices.Compact(slices.Sorted(slices.Values(slices.Concat(u.Groups, c.Join))))
	u.Groups = slices.DeleteFunc(groups, func(group string) bool { return group == name || slices.Contains(c.Leave, group) })
	if c.Admin != nil {
		u.Admin = *c.Admin
	}
	switch {
	case len(u.Groups) > maxGroups:
		return fault.Newf(fs.ErrInvalid, "%s would be in %d groups, over the limit of %d", name, len(u.Groups), maxGroups)
	case name == auth.Admin.Name && !u.Admin:
		return errAdminStays
	}
	return nil
}

// User returns a user, with the credentials that have not expired.
func User(v *journal.View, name string) (*record.User, error) {
	u := stored{v}.user(name)
	if u == nil {
		return nil, fault.Newf(fs.ErrNotExist, "there is no user %.255q; see `fallow users ls`", name)
	}
	now := time.Now().Unix()
	u.Credentials = slices.DeleteFunc(u.Credentials, func(c *record.UserCredential) bool { return c.Expires < now })
	return u, nil
}

// Names returns, in order, up to limit names of the users after the given one.
func Names(v *journal.View, after string, limit int) (names []string) {
	for key := range journal.Range[record.Mark](v, record.Users.Str(after).Next(), record.Users.End()) {
		if names = append(names, key.StrAfter(record.Users)); len(names) == limit {
			break
		}
	}
	return names
}

// Add returns the identity for a new credential of a user, whom it makes if need be.
func (d *Directory) Add(tx *journal.Tx, name string, change Change, life auth.Life) (auth.Identity, error) {
	u, err := User(tx.View, name)
	if err != nil {
		u, err = &record.User{Made: nextSerial(tx)}, d.checkNew(name)
	}
	if err != nil {
		return auth.Identity{}, err
	}
	if err := change.apply(name, u); err != nil {
		return auth.Identity{}, err
	}
	if len(u.Credentials) >= maxCredentials {
		return auth.Identity{}, fault.Newf(fs.ErrInvalid, "%s has %d credentials, which is the limit; see `fallow users revoke`", name, maxCredentials)
	}
	c := &record.UserCredential{Serial: nextSerial(tx), Issued: life.From.Unix(), Expires: life.Until.Unix()}
	u.Credentials = append(u.Credentials, c)
	d.putUser(tx, name, u)
	return auth.Identity{Role: auth.User, Name: name, Serial: c.Serial}, nil
}

func (d *Directory) checkNew(name string) error {
	if err := auth.CheckName("user", name); err != nil {
		return err
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	if len(d.copy.users) >= maxUsers {
		return fault.Newf(fs.ErrInvalid, "there are %d users, which is the limit; see `fallow users rm`", maxUsers)
	}
	for member, u := range d.copy.users {
		if slices.Contains(u.Groups, name) {
			return fault.Newf(fs.ErrExist, "%s is the name of a group, which %s is in and a user of that name would be too; choose another", name, member)
		}
	}
	return nil
}

// Set changes a user's rights.
func (d *Directory) Set(tx *journal.Tx, name string, change Change) error {
	return d.edit(tx, name, func(u *record.User) error { return change.apply(name, u) })
}

// Extend notes that a credential has been renewed.
func (d *Directory) Extend(tx *journal.Tx, id auth.Identity, until time.Time) error {
	if _, err := Identify(tx.View, id); err != nil || id.Role != auth.User || id.ServerFile() != "" {
		return err
	}
	u := stored{tx.View}.user(id.Name)
	if c := u.Credentials[indexOf(u, id.Serial)]; c.Expires < until.Unix() {
		c.Expires = until.Unix()
		d.putUser(tx, id.Name, u)
	}
	return nil
}

// Revoke revokes one credential of a user.
func (d *Directory) Revoke(tx *journal.Tx, name string, serial uint64) error {
	return d.edit(tx, name, func(u *record.User) error {
		i := indexOf(u, serial)
		if i < 0 {
			return fault.Newf(fs.ErrNotExist, "%s has no credential %d; see `fallow users show %s`", name, serial, name)
		}
		u.Credentials = slices.Delete(u.Credentials, i, i+1)
		return nil
	})
}

// RevokeAll revokes all credentials of a user, and for admin those in the servers' folders.
func (d *Directory) RevokeAll(tx *journal.Tx, name string) error {
	return d.edit(tx, name, func(u *record.User) error {
		if u.Credentials, u.Dismissed = nil, nextSerial(tx); name == auth.Admin.Name {
			return d.Rotate(tx, auth.AdminFile)
		}
		return nil
	})
}

// Remove removes a user. If one of that name is made again, the old credentials stay revoked.
func (d *Directory) Remove(tx *journal.Tx, name string) error {
	if name == auth.Admin.Name {
		return errAdminStays
	}
	if _, err := User(tx.View, name); err != nil {
		return err
	}
	d.deleteUser(tx, name)
	return nil
}

func (d *Directory) deleteUser(tx *journal.Tx, name string) {
	d.share(tx, record.Users.Str(name), nil)
	d.mirror(tx, func() { delete(d.copy.users, name) })
}

func (d *Directory) edit(tx *journal.Tx, name string, change func(*record.User) error) error {
	u, err := User(tx.View, name)
	if err != nil {
		return err
	}
	if err := change(u); err != nil {
		return err
	}
	d.putUser(tx, name, u)
	return nil
}

func (d *Directory) putUser(tx *journal.Tx, name string, u *record.User) {
	d.share(tx, record.Users.Str(name), u)
	d.mirror(tx, func() { d.copy.users[name] = u })
}

func indexOf(u *record.User, serial uint64) int {
	return slices.IndexFunc(u.Credentials, func(c *record.UserCredential) bool { return c.Serial == serial })
}
