// Package ticket lets a node act for a client that cannot speak Fallow's own protocol. A
// gateway that knows the client signs a ticket for one file, the client shows that to a node,
// and the node shows it to its leader with each call. A ticket adds nothing to its user's
// rights, which are checked as at any call, and is of no use without a node's certificate.
package ticket

import (
	"context"
	"io/fs"
	"slices"
	"time"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

const (
	format = 1
	kind   = "ticket"
	header = "fallow-ticket-bin"
	// MaxLife is that of HDFS's block tokens, which some clients never ask for again.
	MaxLife = 10 * time.Hour
)

// Issue fills in t for who, and signs it.
func Issue(a *auth.Authority, who auth.Identity, until time.Time, t *wire.Ticket) ([]byte, error) {
	t.Format, t.Expires = format, until.Unix()
	t.Role, t.Name, t.Serial, t.Edition, t.Federated = string(who.Role), who.Name, who.Serial, who.Edition, who.Federated
	statement, err := proto.Marshal(t)
	if err != nil {
		return nil, err
	}
	signature, err := a.Endorse(kind, statement)
	return append(protowire.AppendBytes(nil, signature), statement...), err
}

// Check returns what a ticket of c's cluster says, or fault.ErrUnauthenticated.
func Check(c *auth.Credential, signed []byte) (*wire.Ticket, error) {
	t, err := read(c, signed)
	if err != nil {
		return nil, err
	}
	return t, checkTime(t)
}

// Redeem is Check for the leader. A write that has begun goes on for as long as its lease
// has the ticket's id, since a log may take days to fill a block.
func Redeem(c *auth.Credential, signed []byte) (*wire.Ticket, error) {
	t, err := read(c, signed)
	if err != nil || t.Lease != nil {
		return t, err
	}
	return t, checkTime(t)
}

func read(c *auth.Credential, signed []byte) (*wire.Ticket, error) {
	t := new(wire.Ticket)
	signature, n := protowire.ConsumeBytes(signed)
	switch {
	case n < 0 || !c.Endorsed(kind, signed[n:], signature) || proto.Unmarshal(signed[n:], t) != nil:
		return nil, fault.Newf(fault.ErrUnauthenticated, "the block token is damaged, or from another cluster")
	case t.Format > format:
		return nil, fault.Newf(fault.ErrUnauthenticated, "the block token has format %d, from a newer release; this one reads up to %d", t.Format, format)
	}
	return t, nil
}

func checkTime(t *wire.Ticket) error {
	if now := time.Now(); now.Unix() > t.Expires {
		return fault.Newf(fault.ErrUnauthenticated, "the block token has expired; the clock here says %s", now.UTC().Format(time.RFC3339))
	}
	return nil
}

// User returns the one for whom t's bearer acts.
func User(t *wire.Ticket) auth.Identity {
	return auth.Identity{Role: auth.Role(t.Role), Name: t.Name, Serial: t.Serial, Edition: t.Edition, Federated: t.Federated}
}

// Show returns ctx for calls that are made under a ticket.
func Show(ctx context.Context, signed []byte) context.Context {
	return metadata.AppendToOutgoingContext(ctx, header, string(signed))
}

// Shown returns the ticket that has come with ctx's call, unchecked, or nil.
func Shown(ctx context.Context) []byte {
	if values := metadata.ValueFromIncomingContext(ctx, header); len(values) > 0 {
		return []byte(values[0])
	}
	return nil
}

// Methods are all that a ticket can be good for.
var Methods = []string{
	wire.Files_Locate_FullMethodName, wire.Files_Create_FullMethodName, wire.Files_Append_FullMethodName, wire.Files_Allocate_FullMethodName,
	wire.Files_Reclaim_FullMethodName, wire.Files_Commit_FullMethodName, wire.Files_Abort_FullMethodName, wire.Files_Renew_FullMethodName,
}

// Covers refuses a request of one of the Methods that goes beyond t.
func Covers(t *wire.Ticket, req any) error {
	opens := func(path, holder string) bool { return t.Holder != "" && path == t.Path && holder == t.Holder }
	owns := func(l *wire.Lease) bool { return t.Holder != "" && l.GetHolder() == t.Holder }
	adds := func(l *wire.Lease) bool { return t.Lease != nil && proto.Equal(l, t.Lease) }
	var ok bool
	switch req := req.(type) {
	case *wire.LocateRequest:
		ok = t.File != 0 && req.File == t.File
	case *wire.CreateRequest:
		ok = opens(req.Path, req.Holder) && !req.Recode
	case *wire.AppendRequest:
		ok = opens(req.Path, req.Holder) && !req.Shared
	case *wire.AllocateRequest:
		ok = owns(req.Lease) || adds(req.Lease)
	case *wire.CommitRequest:
		ok = owns(req.Lease) || adds(req.Lease) && !req.Close
	case *wire.Lease:
		ok = owns(req)
	case *wire.RenewRequest:
		ok = req.Holder == "" && len(req.Leases) > 0 && !slices.ContainsFunc(req.Leases, func(l *wire.Lease) bool { return !owns(l) })
	}
	if !ok {
		return fault.Newf(fs.ErrPermission, "permission denied: the block token is not for this")
	}
	return nil
}
