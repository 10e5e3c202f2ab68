package daemon

import (
	"cmp"
	"context"
	"io/fs"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/census"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// The defaults of AccessConfig.
const (
	DefaultCredentialLife = 90 * 24 * time.Hour
	DefaultAuditSize      = 256 << 20
)

const usersPage = 200

// AccessConfig says how a server lets callers in. Zero stands for the default.
type AccessConfig struct {
	CredentialLife time.Duration
	AuditSize      int64 // bytes
}

func (c AccessConfig) life() time.Duration { return cmp.Or(c.CredentialLife, DefaultCredentialLife) }
func (c AccessConfig) auditSize() int64    { return cmp.Or(c.AuditSize, DefaultAuditSize) }

// access is the server's end of calls about who is let in.
type access struct {
	wire.UnimplementedAccessServer
	*term
}

func (a access) Renew(ctx context.Context, _ *wire.Empty) (*wire.EnrollResponse, error) {
	id, life := auth.Caller(ctx), auth.Lasting(a.Access.life())
	if a.board == nil && id.Role == auth.User && id.ServerFile() == "" {
		return a.renewals.relay(ctx, a.session.Relay(mount.Main))
	}
	if err := a.journal.Update(ctx, func(tx *journal.Tx) error { return a.directory.Extend(tx, id, life.Until) }); err != nil {
		return nil, err
	}
	if rpc.Relayed(ctx) == nil {
		a.renewals.extend(rpc.Certificate(ctx), life.Until)
	}
	cert, err := a.authority.Sign(id, rpc.PublicKey(ctx), life)
	return &wire.EnrollResponse{Certificate: cert}, err
}

func (o operations) AddUser(ctx context.Context, req *wire.AddUserRequest) (*wire.EnrollResponse, error) {
	change, life := directory.Change{Join: req.Groups}, auth.Lasting(o.Access.life())
	if req.Admin {
		change.Admin = &req.Admin
	}
	resp, err := journal.Once(ctx, o.journal, func(tx *journal.Tx) (*wire.EnrollResponse, error) {
		id, err := o.directory.Add(tx, req.Name, change, life)
		if err != nil {
			return nil, err
		}
		audit.Note(ctx, "serial", id.Serial)
		cert, err := o.authority.Sign(id, req.PublicKey, life)
		if err == nil && !o.mounts.Federated() {
			err = o.makeHome(tx, req.Name)
		}
		return &wire.EnrollResponse{Certificate: cert}, err
	})
	if err == nil && o.mounts.Federated() {
		resp.Warning, err = o.orderHome(ctx, req.Name)
	}
	return resp, err
}

func (a access) ListUsers(_ context.Context, after *wire.UserRef) (*wire.UserList, error) {
	list := new(wire.UserList)
	return list, a.journal.View(func(v *journal.View) error {
		for _, name := range directory.Names(v, after.Name, usersPage) {
			u, err := directory.User(v, name)
			if err != nil {
				return err
			}
			list.Users = append(list.Users, wireUser(name, u))
		}
		list.More = len(list.Users) == usersPage
		return nil
	})
}

func (a access) GetUser(ctx context.Context, req *wire.UserRef) (described *wire.User, err error) {
	if who := auth.Caller(ctx); !who.Admin && who.Name != req.Name {
		return nil, fault.Newf(fs.ErrPermission, "permission denied: only an admin may see another user")
	}
	err = a.journal.View(func(v *journal.View) error {
		u, err := directory.User(v, req.Name)
		if err != nil {
			return err
		}
		described = wireUser(req.Name, u)
		for _, c := range u.Credentials {
			described.Credentials = append(described.Credentials, &wire.UserCredential{Serial: c.Serial, Issued: c.Issued, Expires: c.Expires})
		}
		return nil
	})
	return described, err
}

func wireUser(name string, u *record.User) *wire.User {
	return &wire.User{Name: name, Groups: u.Groups, Admin: u.Admin, CredentialCount: uint32(len(u.Credentials))}
}

// change runs an edit once, however often it is retried.
func (a access) change(ctx context.Context, edit func(*journal.Tx) error) (*wire.Empty, error) {
	return journal.Once(ctx, a.journal, func(tx *journal.Tx) (*wire.Empty, error) { return &wire.Empty{}, edit(tx) })
}

func (a access) SetUser(ctx context.Context, req *wire.SetUserRequest) (*wire.Empty, error) {
	return a.change(ctx, func(tx *journal.Tx) error {
		return a.directory.Set(tx, req.Name, directory.Change{Join: req.Join, Leave: req.Leave, Admin: req.Admin})
	})
}

func (a access) RemoveUser(ctx context.Context, req *wire.UserRef) (*wire.Empty, error) {
	return a.change(ctx, func(tx *journal.Tx) error {
		if err := a.directory.Remove(tx, req.Name); err != nil {
			return err
		}
		return a.jobs.Dismiss(tx, req.Name, true)
	})
}

func (a access) RevokeUser(ctx context.Context, req *wire.RevokeUserRequest) (*wire.Empty, error) {
	defer a.followRotation()
	return a.change(ctx, func(tx *journal.Tx) error {
		if req.Serial != nil {
			return a.directory.Revoke(tx, req.Name, *req.Serial)
		}
		if err := a.directory.RevokeAll(tx, req.Name); err != nil {
			return err
		}
		return a.jobs.Dismiss(tx, req.Name, false)
	})
}

func (a access) RevokeNode(ctx context.Context, req *wire.NodeRef) (*wire.Empty, error) {
	// One whose subcluster is down must be barred all the same.
	found, unsure := census.Find(ctx, a.session, req.Name)
	defer a.expel(req.Name)
	return a.change(ctx, func(tx *journal.Tx) error {
		return a.directory.RevokeNode(tx, req.Name, len(found) > 0 || unsure != nil)
	})
}

// expel ends a node's session if its name has been barred.
func (t *term) expel(node string) {
	if session := t.nodes.Session(node); session != nil && t.directory.Barred(node) {
		session.Leave()
	}
}

func (a access) ReadmitNode(ctx context.Context, req *wire.NodeRef) (*wire.Empty, error) {
	return a.change(ctx, func(tx *journal.Tx) error { return a.directory.ReadmitNode(tx, req.Name) })
}

func (a access) Rotate(ctx context.Context, req *wire.RotateRequest) (*wire.Empty, error) {
	defer a.followRotation()
	return a.change(ctx, func(tx *journal.Tx) error { return a.directory.Rotate(tx, req.File) })
}

// followRotation has the leader's own files be new by the time that its caller hears.
func (t *term) followRotation() {
	_ = t.writeCurrentCredentials() // keepCredentials tries again, and complains
}

func (a access) AwaitEditions(ctx context.Context, known *wire.Editions) (*wire.Editions, error) {
	rpc.Yield(ctx)
	ctx, cancel := context.WithTimeout(ctx, min(a.Access.life()/10, longestWait))
	defer cancel()
	for {
		news := a.session.News()
		now, rotated := a.editions()
		if known.Life = now.Life; !proto.Equal(now, known) || ctx.Err() != nil {
			return now, nil
		}
		select {
		case <-rotated:
		case <-news:
		case <-ctx.Done():
		}
	}
}

// editions returns what goes into credential files, and a channel that is closed at the next rotation.
func (t *term) editions() (*wire.Editions, <-chan struct{}) {
	files, rotated := t.directory.Editions()
	return &wire.Editions{Files: files, Others: t.addressesOfOthers(), Life: int64(t.Access.life())}, rotated
}
