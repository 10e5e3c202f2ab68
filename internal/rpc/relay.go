package rpc

import (
	"context"
	"io/fs"
	"net"

	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// relayHeader holds a wire.Relay. Only a server's is heeded.
	relayHeader = "fallow-relay-bin"
	// doubtHeader is on the tries of a call that may have taken effect already.
	doubtHeader = "fallow-doubt"
)

// Address returns ctx for a server's own call, which no subcluster but one is to take.
func Address(ctx context.Context, subcluster string) context.Context {
	return wrap(ctx, &wire.Relay{Subcluster: subcluster})
}

// Relay returns ctx for passing on the call that it belongs to. The other end takes that
// for a call of the same caller's, with the same id. It fills in the caller's part of r.
func Relay(ctx context.Context, r *wire.Relay) context.Context {
	who := auth.Caller(ctx)
	r.Role, r.Name, r.Job, r.Serial, r.Edition, r.From = string(who.Role), who.Name, who.Job, who.Serial, who.Edition, From(ctx)
	if id, ok := CallID(ctx); ok {
		ctx = metadata.AppendToOutgoingContext(ctx, callHeader, id)
	}
	if Doubted(ctx) {
		ctx = metadata.AppendToOutgoingContext(ctx, doubtHeader, "yes")
	}
	return wrap(ctx, r)
}

// Arrive returns ctx for a call that has come by another protocol, so that Relay can pass it
// on. All tries of the call have the same id. It is doubted if one may have taken effect.
func Arrive(ctx context.Context, caller auth.Identity, from net.Addr, id string, doubted bool) context.Context {
	ctx = metadata.NewIncomingContext(peer.NewContext(auth.NewContext(ctx, caller), &peer.Peer{Addr: from}), metadata.Pairs(callHeader, id))
	if doubted {
		return Doubt(ctx)
	}
	return ctx
}

// Doubt returns ctx for another try of its call, after one that may have taken effect.
func Doubt(ctx context.Context) context.Context {
	headers, _ := metadata.FromIncomingContext(ctx)
	return metadata.NewIncomingContext(ctx, metadata.Join(headers, metadata.Pairs(doubtHeader, "yes")))
}

func wrap(ctx context.Context, r *wire.Relay) context.Context {
	encoded, _ := proto.Marshal(r) // its strings are names and addresses
	return metadata.AppendToOutgoingContext(ctx, relayHeader, string(encoded))
}

func relaysCall(ctx context.Context) bool {
	headers, _ := metadata.FromOutgoingContext(ctx)
	return len(headers[callHeader]) > 0
}

type relayKey struct{}

// unwrap returns the one for whom a server makes ctx's call, or else the sender.
func unwrap(ctx context.Context, sender auth.Identity) (context.Context, auth.Identity, error) {
	if sender.Role != auth.Server {
		return ctx, sender, nil
	}
	headers, r := metadata.ValueFromIncomingContext(ctx, relayHeader), new(wire.Relay)
	if len(headers) == 0 {
		return ctx, sender, nil
	}
	if err := proto.Unmarshal([]byte(headers[0]), r); err != nil {
		return nil, sender, fault.Newf(fs.ErrInvalid, "the header that says whose call this is cannot be decoded: %v", err)
	}
	if r.Role != "" {
		sender = auth.Identity{Role: auth.Role(r.Role), Name: r.Name, Job: r.Job, Serial: r.Serial, Edition: r.Edition, Federated: r.Federated}
	}
	return context.WithValue(ctx, relayKey{}, r), sender, nil
}

// Relayed returns what a server has said of ctx's call with Address or Relay, or nil.
func Relayed(ctx context.Context) *wire.Relay {
	r, _ := ctx.Value(relayKey{}).(*wire.Relay)
	return r
}

// From returns the address at which ctx's call began, if that is known.
func From(ctx context.Context) string {
	if from := Relayed(ctx).GetFrom(); from != "" {
		return from
	}
	if p, ok := peer.FromContext(ctx); ok {
		return p.Addr.String()
	}
	return ""
}

// Doubted reports whether an earlier try of ctx's call may have taken effect.
func Doubted(ctx context.Context) bool {
	return len(metadata.ValueFromIncomingContext(ctx, doubtHeader)) > 0
}
