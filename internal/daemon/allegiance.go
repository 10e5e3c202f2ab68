package daemon

import (
	"context"
	"crypto/rand"
	"slices"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
)

// sessionHeader holds the session, from its Hello, that a call to an agent is part of.
const sessionHeader = "fallow-session"

// An allegiance is the one session whose calls an agent takes. A leader that has
// been deposed, and does not know it yet, can then neither delete a replica that
// its successor counts on nor keep tasks running.
type allegiance struct {
	current atomic.Pointer[session]
}

type session struct {
	id  string
	ctx context.Context
}

// swear starts a session that lasts until ctx ends, and returns its id.
func (a *allegiance) swear(ctx context.Context) string {
	s := &session{rand.Text(), ctx}
	a.current.Store(s)
	return s.id
}

// gate is an rpc.Gate. The calls that it admits end with their session.
func (a *allegiance) gate(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
	if caller.Role != auth.Server {
		return nil, rpc.Refuse(caller, method)
	}
	s := a.current.Load()
	if s == nil || s.ctx.Err() != nil || !slices.Contains(metadata.ValueFromIncomingContext(ctx, sessionHeader), s.id) {
		return nil, fault.Newf(fault.ErrUnavailable, "the node no longer takes this server's orders")
	}
	ctx, cancel := context.WithCancel(ctx)
	unwatch := context.AfterFunc(s.ctx, cancel)
	context.AfterFunc(ctx, func() { unwatch() })
	return ctx, nil
}

// A sessionConn is the server's end: its calls name the session.
type sessionConn struct {
	conn grpc.ClientConnInterface
	id   string
}

func (c sessionConn) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	return c.conn.Invoke(metadata.AppendToOutgoingContext(ctx, sessionHeader, c.id), method, req, reply, opts...)
}

func (c sessionConn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	return c.conn.NewStream(metadata.AppendToOutgoingContext(ctx, sessionHeader, c.id), desc, method, opts...)
}
