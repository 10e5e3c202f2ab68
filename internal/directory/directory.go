// Package directory owns who is let in: the users with their groups, and which
// credentials of users, of nodes and of the servers' folders are good. A certificate
// proves only a name. The directory says at each call what that name may do.
package directory

import (
	"context"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A Directory is one term's copy in memory of what the journal holds. All changes go
// through it, and show in it once they are durable.
type Directory struct {
	// Changed is told the key of each record that other subclusters copy, once its change is
	// durable. It may be set before the first change, and must not block.
	Changed func(record.Key)

	mu      sync.RWMutex
	copy    memory
	rotated chan struct{} // closed and replaced when an edition changes
}

// A source is the directory in memory or in the journal. What it lacks is nil or 0.
type source interface {
	user(name string) *record.User
	node(name string) *record.NodeCredential
	edition(file string) uint64
}

// memory's records are replaced, never changed.
type memory struct {
	users    map[string]*record.User
	nodes    map[string]*record.NodeCredential
	editions map[string]uint64
}

func (m *memory) user(name string) *record.User           { return m.users[name] }
func (m *memory) node(name string) *record.NodeCredential { return m.nodes[name] }
func (m *memory) edition(file string) uint64              { return m.editions[file] }

type stored struct{ *journal.View }

func (s stored) user(name string) *record.User {
	if u := new(record.User); auth.CheckName("user", name) == nil && s.Get(record.Users.Str(name), u) {
		return u
	}
	return nil
}

func (s stored) node(name string) *record.NodeCredential {
	if n := new(record.NodeCredential); auth.CheckName("node", name) == nil && s.Get(record.NodeCredentials.Str(name), n) {
		return n
	}
	return nil
}

func (s stored) edition(file string) uint64 { return s.Number(record.Editions.Str(file)) }

// Open reads the directory. In a new cluster it makes the user admin.
func Open(ctx context.Context, j *journal.Journal) (*Directory, error) {
	m := memory{map[string]*record.User{}, map[string]*record.NodeCredential{}, map[string]uint64{}}
	return &Directory{Changed: func(record.Key) {}, copy: m, rotated: make(chan struct{})}, j.Update(ctx, func(tx *journal.Tx) error {
		if !(stored{tx.View}).user(auth.Admin.Name).GetAdmin() {
			tx.Put(record.Users.Str(auth.Admin.Name), &record.User{Admin: true})
		}
		for key, u := range journal.Scan[record.User](tx.View, record.Users) {
			m.users[key.StrAfter(record.Users)] = u
		}
		for key, n := range journal.Scan[record.NodeCredential](tx.View, record.NodeCredentials) {
			m.nodes[key.StrAfter(record.NodeCredentials)] = n
		}
		for key, n := range journal.Scan[record.Number](tx.View, record.Editions) {
			m.editions[key.StrAfter(record.Editions)] = n.Value
		}
		return nil
	})
}

// mirror makes a change to the copy once tx is durable.
func (d *Directory) mirror(tx *journal.Tx, change func()) {
	tx.OnCommit(func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		change()
	})
}

// share stores a record that other subclusters copy, or with nil deletes it.
func (d *Directory) share(tx *journal.Tx, key record.Key, m proto.Message) {
	if m == nil {
		tx.Delete(key)
	} else {
		tx.Put(key, m)
	}
	tx.OnCommit(func() { d.Changed(key) })
}

// Identify returns the identity in a certificate with the rights that it now has, or
// why it is no longer accepted.
func (d *Directory) Identify(id auth.Identity) (auth.Identity, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return identify(&d.copy, id)
}

// Identify is Directory.Identify within a transaction, for a call that may have been
// overtaken by a change since it was let in.
func Identify(v *journal.View, id auth.Identity) (auth.Identity, error) {
	return identify(stored{v}, id)
}

// WithRights gives id the groups and rights of the user whom it names, if there is one.
func WithRights(v *journal.View, id auth.Identity) auth.Identity {
	return withRights(stored{v}.user(id.Name), id)
}

func withRights(u *record.User, id auth.Identity) auth.Identity {
	id.Groups, id.Admin = u.GetGroups(), u.GetAdmin()
	return id
}

func identify(s source, id auth.Identity) (auth.Identity, error) {
	file := id.ServerFile()
	if file != "" && id.Edition < s.edition(file) {
		return id, refuse("this copy of %s has been revoked; %s", file, id.Remedy())
	}
	if id.Role == auth.Agent {
		return id, checkNode(s, id)
	}
	if id.Role == auth.Claimed {
		return withRights(s.user(id.Name), id), nil
	}
	if id.Role != auth.User && id.Role != auth.Job {
		return id, nil
	}
	u := s.user(id.Name)
	switch {
	case u == nil:
		return id, refuse("the user %s has been removed", id.Name)
	case id.Role == auth.User && file == "" && indexOf(u, id.Serial) < 0:
		return id, refuse("credential %d of %s has been revoked; %s", id.Serial, id.Name, id.Remedy())
	}
	return withRights(u, id), nil
}

func refuse(format string, args ...any) error {
	return fault.Newf(fault.ErrUnauthenticated, format, args...)
}

// nextSerial returns a number above all before it. It jumps ahead with the clock, so that
// a state that is restored from a backup does not give one out again.
func nextSerial(tx *journal.Tx) uint64 {
	key := record.Counters.Str("credential")
	n := max(tx.Number(key)+1, uint64(time.Now().UnixMilli()))
	tx.Put(key, &record.Number{Value: n})
	return n
}

// Rotate revokes every copy of one of the credential files in the servers' folders.
// Servers issue those themselves, standbys too, so they are known only by their edition.
func (d *Directory) Rotate(tx *journal.Tx, file string) error {
	if !slices.Contains([]string{auth.AdminFile, auth.AgentJoinFile, auth.ServerJoinFile}, file) {
		return fault.Newf(fs.ErrInvalid, "%.100q is not %s, %s or %s", file, auth.AdminFile, auth.AgentJoinFile, auth.ServerJoinFile)
	}
	d.putEdition(tx, file, nextSerial(tx))
	return nil
}

func (d *Directory) putEdition(tx *journal.Tx, file string, edition uint64) {
	d.share(tx, record.Editions.Str(file), &record.Number{Value: edition})
	d.mirror(tx, func() {
		d.copy.editions[file] = edition
		close(d.rotated)
		d.rotated = make(chan struct{})
	})
}

// Editions returns the least edition that is accepted of each file that has been rotated,
// and a channel that is closed at the next rotation.
func (d *Directory) Editions() (map[string]uint64, <-chan struct{}) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return maps.Clone(d.copy.editions), d.rotated
}
