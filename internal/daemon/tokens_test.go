package daemon_test

import (
	"fmt"
	"io/fs"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/wire"
)

// holder returns a caller with the identity that a gateway would find in token.
func (c *site) holder(token *wire.DelegationToken) caller {
	who, until, err := delegation.NewKeeper(c.authority()).Verify(delegation.Token{Identifier: token.Identifier, Password: token.Password})
	if err != nil || until.Unix() != token.Expires || who.Serial != token.Serial {
		c.t.Fatalf("the token is of %+v until %v (%v), but is said to be of credential %d until %d", who, until, err, token.Serial, token.Expires)
	}
	return c.as(c.issue(who))
}

func TestOwnTokenEndsWithItsCredential(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 0, daemon.ServerConfig{}), t.Context()
	cred := c.add("etl")
	etl, before := c.as(cred), time.Now().Unix()
	token := sure(etl.OwnToken(ctx, &wire.TokenRequest{Name: "admin", Seconds: 3600}))
	if token.Serial != cred.Identity.Serial || token.Shortened || token.Expires < before+3600 || token.Expires > time.Now().Unix()+3600 {
		t.Errorf("a token for an hour from %d is of credential %d, until %d", before, token.Serial, token.Expires)
	}
	if long := sure(etl.OwnToken(ctx, &wire.TokenRequest{Seconds: math.MaxInt64})); !long.Shortened || long.Expires != cred.Life().Until.Unix() {
		t.Errorf("a token lasts until %d, and its credential until %d", long.Expires, cred.Life().Until.Unix())
	}
	c.refused(failure(etl.OwnToken(ctx, &wire.TokenRequest{Seconds: -1})), fs.ErrInvalid, "at least a second")

	// A credential that is sure to end before a new one would.
	brief := c.holder(sure(c.admin.GrantToken(ctx, &wire.TokenRequest{Name: "etl", Seconds: 600})))
	if got := sure(brief.OwnToken(ctx, &wire.TokenRequest{Seconds: 3600})); !got.Shortened || got.Expires > time.Now().Unix()+600 {
		t.Errorf("a credential for ten minutes gives a token until %d", got.Expires)
	}
	events := c.admin.events(&wire.AuditRequest{Call: "OwnToken", User: "etl"})
	if len(events) != 4 || events[0].Durable || events[0].Details["expires"] == nil || strings.Contains(string(events[0].Line()), "password") {
		t.Errorf("the audit log has %+v", events)
	}

	holder, admins := c.holder(token), c.holder(sure(c.admin.OwnToken(ctx, &wire.TokenRequest{Seconds: 3600})))
	c.ok(nil, holder.stat("/"))
	c.ok(admins.RevokeUser(ctx, &wire.RevokeUserRequest{Name: "etl", Serial: &token.Serial}))
	c.refused(holder.stat("/"), fault.ErrUnauthenticated, "has been revoked")
	c.ok(c.admin.Rotate(ctx, &wire.RotateRequest{File: auth.AdminFile}))
	c.refused(admins.stat("/"), fault.ErrUnauthenticated, "has been revoked")
	c.ok(nil, c.holder(sure(c.as(c.load(auth.AdminFile)).OwnToken(ctx, &wire.TokenRequest{Seconds: 3600}))).stat("/"))
}

func TestGrantedTokenIsACredentialInEverySubcluster(t *testing.T) {
	t.Parallel()
	_, main, east, router := federate(t)
	ctx := t.Context()
	main.add("etl")
	for _, admin := range []caller{router, east.admin} {
		main.refused(failure(admin.GrantToken(ctx, &wire.TokenRequest{Name: "web", Seconds: 3600})), fs.ErrNotExist, `no user "web"`)
		main.holder(sure(admin.OwnToken(ctx, &wire.TokenRequest{Seconds: 3600})))
		token := sure(admin.GrantToken(ctx, &wire.TokenRequest{Name: "etl", Seconds: 3600}))
		if listed := sure(main.admin.GetUser(ctx, &wire.UserRef{Name: "etl"})).Credentials; len(listed) != 2 || listed[1].Serial != token.Serial || listed[1].Expires != token.Expires {
			t.Errorf("credential %d is not the second of %v", token.Serial, listed)
		}
		holder := east.holder(token)
		daemontest.Eventually(t, func() error { return holder.stat("/") })
		main.ok(admin.RevokeUser(ctx, &wire.RevokeUserRequest{Name: "etl", Serial: &token.Serial}))
		daemontest.Eventually(t, func() error {
			if err := holder.stat("/"); !isUnauthenticated(err) {
				return fmt.Errorf("the token is not refused (%w)", err)
			}
			return nil
		})
	}
	if events := main.admin.events(&wire.AuditRequest{Call: "GrantToken", Durable: true}); len(events) != 2 || events[0].Details["name"] != "etl" {
		t.Errorf("the journal has the events %+v", events)
	}
}
