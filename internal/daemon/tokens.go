package daemon

import (
	"context"
	"io/fs"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/wire"
)

// OwnToken changes nothing, and so any subcluster answers it.
func (a access) OwnToken(ctx context.Context, req *wire.TokenRequest) (*wire.DelegationToken, error) {
	who := auth.Caller(ctx)
	life, shortened, err := a.tokenLife(req)
	if err != nil {
		return nil, err
	}
	expires := life.Until.Unix()
	if who.ServerFile() != "" { // which has no record, and may be renewed for as long
		return a.mint(ctx, who, expires, shortened), nil
	}
	err = a.journal.View(func(v *journal.View) error {
		u, _ := directory.User(v, who.Name) // one who has just been removed has no credentials
		i := slices.IndexFunc(u.GetCredentials(), func(c *record.UserCredential) bool { return c.Serial == who.Serial })
		if i < 0 {
			return fault.Newf(fault.ErrUnauthenticated, "credential %d of %s has expired or been revoked; %s", who.Serial, who.Name, who.Remedy())
		}
		expires = min(expires, u.Credentials[i].Expires)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return a.mint(ctx, who, expires, shortened || expires < life.Until.Unix()), nil
}

func (a access) GrantToken(ctx context.Context, req *wire.TokenRequest) (*wire.DelegationToken, error) {
	life, shortened, err := a.tokenLife(req)
	if err != nil {
		return nil, err
	}
	c, err := journal.Once(ctx, a.journal, func(tx *journal.Tx) (*wire.UserCredential, error) {
		if _, err := directory.User(tx.View, req.Name); err != nil {
			return nil, err
		}
		id, err := a.directory.Add(tx, req.Name, directory.Change{}, life)
		return &wire.UserCredential{Serial: id.Serial, Expires: life.Until.Unix()}, err
	})
	if err != nil {
		return nil, err
	}
	return a.mint(ctx, auth.Identity{Role: auth.User, Name: req.Name, Serial: c.Serial}, c.Expires, shortened), nil
}

// tokenLife returns the life that req asks for, or a certificate's if that is shorter.
func (a access) tokenLife(req *wire.TokenRequest) (life auth.Life, shortened bool, err error) {
	if req.Seconds <= 0 {
		return life, false, fault.Newf(fs.ErrInvalid, "a token's life must be at least a second")
	}
	longest := int64(a.Access.life() / time.Second)
	return auth.Lasting(time.Duration(min(req.Seconds, longest)) * time.Second), req.Seconds > longest, nil
}

func (a access) mint(ctx context.Context, who auth.Identity, expires int64, shortened bool) *wire.DelegationToken {
	until := time.Unix(expires, 0)
	audit.Note(ctx, "serial", who.Serial)
	audit.Note(ctx, "expires", until.UTC().Format(time.RFC3339))
	t := delegation.NewKeeper(a.authority).Mint(who, until)
	return &wire.DelegationToken{Identifier: t.Identifier, Password: t.Password, Serial: who.Serial, Expires: expires, Shortened: shortened}
}
