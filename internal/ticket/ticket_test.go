package ticket

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestOnlyTheClustersOwnTicketsAreGood(t *testing.T) {
	own, other, soon := must(auth.NewAuthority()), must(auth.NewAuthority()), time.Now().Add(time.Hour)
	node := must(own.Issue(auth.Identity{Role: auth.Agent, Name: "n1"}))
	etl := auth.Identity{Role: auth.User, Name: "etl", Serial: 7, Admin: true}
	good := must(Issue(own, etl, soon, &wire.Ticket{File: 9}))
	if got := User(must(Check(node, good))); got.Name != "etl" || got.Serial != 7 || got.Admin {
		t.Errorf("the ticket is for %+v", got)
	}
	bad := [][]byte{nil, must(Issue(other, etl, soon, &wire.Ticket{})), must(Issue(own, etl, time.Now().Add(-time.Minute), &wire.Ticket{}))}
	for i := range good {
		bad = append(bad, good[:i], slices.Concat(good[:i], []byte{good[i] ^ 1}, good[i+1:]))
	}
	for _, signed := range bad {
		if _, err := Check(node, signed); !errors.Is(err, fault.ErrUnauthenticated) {
			t.Errorf("%q gives the error %v", signed, err)
		}
	}
}

func TestOnlyAWriteUnderWayOutlastsItsTicket(t *testing.T) {
	own, past := must(auth.NewAuthority()), time.Now().Add(-time.Minute)
	cred := must(own.Issue(auth.Identity{Role: auth.Agent, Name: "n1"}))
	for _, ticket := range []*wire.Ticket{{File: 9}, {Path: "/f", Holder: "h"}, {Lease: &wire.Lease{File: 9, Id: 1}}} {
		signed := must(Issue(own, auth.Admin, past, ticket))
		_, begun := Check(cred, signed)
		if _, continued := Redeem(cred, signed); begun == nil || (continued == nil) != (ticket.Lease != nil) {
			t.Errorf("%v gives the error %v at a node, and %v at the leader", ticket, begun, continued)
		}
	}
}

func TestCovers(t *testing.T) {
	lease, held, others := &wire.Lease{File: 9, Id: 1, Holder: "client"}, &wire.Lease{File: 8, Holder: "h"}, &wire.Lease{File: 7, Id: 2}
	tickets := map[string]*wire.Ticket{"none": {}, "read": {File: 9}, "add": {Lease: lease}, "path": {Path: "/f", Holder: "h"}}
	for _, c := range []struct {
		req any
		by  string
	}{
		{&wire.LocateRequest{File: 9}, "read"},
		{&wire.LocateRequest{File: 8}, ""},
		{&wire.LocateRequest{Path: "/f"}, ""},
		{&wire.AllocateRequest{Lease: lease}, "add"},
		{&wire.AllocateRequest{Lease: &wire.Lease{File: 9, Holder: "client"}}, ""},
		{&wire.AllocateRequest{}, ""},
		{&wire.CommitRequest{Lease: lease}, "add"},
		{&wire.CommitRequest{Lease: lease, Close: true}, ""},
		{lease, ""},
		{&wire.CreateRequest{Path: "/f", Holder: "h"}, "path"},
		{&wire.CreateRequest{Path: "/g", Holder: "h"}, ""},
		{&wire.CreateRequest{Path: "/f", Holder: "h", Recode: true}, ""},
		{&wire.CreateRequest{}, ""},
		{&wire.AppendRequest{Path: "/f", Holder: "h"}, "path"},
		{&wire.AppendRequest{Path: "/f"}, ""},
		{&wire.CommitRequest{Lease: held, Close: true}, "path"},
		{&wire.CommitRequest{Lease: others}, ""},
		{held, "path"},
		{&wire.RenewRequest{Leases: []*wire.Lease{held}}, "path"},
		{&wire.RenewRequest{Leases: []*wire.Lease{held, others}}, ""},
		{&wire.RenewRequest{Holder: "client"}, ""},
		{&wire.RemoveRequest{Path: "/f"}, ""},
	} {
		for name, ticket := range tickets {
			if err := Covers(ticket, c.req); (err == nil) != (name == c.by) {
				t.Errorf("%T{%v} under the ticket %q: %v", c.req, c.req, name, err)
			}
		}
	}
}
