// Package router answers calls about files in a federation, by passing each on to the
// subclusters that it concerns. It keeps no state but the session's table and some hints.
// Replies name the nodes that hold blocks, so no data passes through it.
package router

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// recallFor is longer than a client goes on trying one call, with room for clocks that differ.
const recallFor = 15 * time.Minute

// A Router serves the federation's files.
type Router struct {
	wire.UnimplementedFilesServer
	session *federation.Session
	local   wire.FilesServer
	hints   hints
}

// New returns a router for a session. In a leader, local serves that one's own subcluster.
func New(session *federation.Session, local wire.FilesServer) *Router {
	return &Router{session: session, local: local}
}

// files returns the way to a place.
func (r *Router) files(t *mount.Table, at mount.Place) wire.FilesClient {
	switch {
	case at.Subcluster == r.session.Subcluster && r.local != nil:
		return wire.NewFilesClient(localConn{r.local, !at.Own})
	case at.Own:
		return wire.NewFilesClient(r.session.Relay(at.Subcluster))
	}
	return wire.NewFilesClient(r.session.RelayBy(t, at.Subcluster))
}

// place returns where a path leads. Fallow's own files lie with the job that they are for.
func (r *Router) place(t *mount.Table, p string) mount.Place {
	if !namespace.IsSystem(p) {
		return t.Resolve(p)
	}
	at := mount.Place{Subcluster: cmp.Or(r.session.Subcluster, mount.Main), Path: p}
	if job, ok := namespace.JobOf(p); ok {
		at.Subcluster = cmp.Or(t.Issuer(job), at.Subcluster)
	}
	return at
}

// Route calls try with the table, and again with a later one for as long as a subcluster says
// that the call has come to the wrong place. That answer means that nothing has been done.
func Route[T any](ctx context.Context, s *federation.Session, try func(*mount.Table) (T, error)) (T, error) {
	for t := s.Table(); ; {
		reply, err := try(t)
		if !errors.Is(err, fault.ErrElsewhere) {
			return reply, err
		}
		if s.Table().Layout == t.Layout {
			if err := s.Sync(ctx); err != nil {
				return reply, err
			}
		}
		if s.Table().Layout == t.Layout {
			return reply, err
		}
		t = s.Table()
	}
}

// change is Route for a call that must take effect once. An earlier try may have gone to a
// subcluster that no longer holds the path.
func change[T any, M journal.Message[T]](ctx context.Context, r *Router, try func(*mount.Table) (M, error)) (M, error) {
	return Route(ctx, r.session, func(t *mount.Table) (M, error) {
		if rpc.Doubted(ctx) && time.Since(time.Unix(0, t.LaidOut)).Abs() < recallFor {
			reply := M(new(T))
			if found, err := r.session.Recall(ctx, reply); found || err != nil {
				return reply, err
			}
		}
		return try(t)
	})
}

// A method is one of wire.FilesClient's.
type method[Req, Reply any] func(wire.FilesClient, context.Context, Req, ...grpc.CallOption) (Reply, error)

// forward returns a try that sends req where the path at *field leads, which it rewrites.
func forward[Req, Reply any](ctx context.Context, r *Router, call method[Req, Reply], req Req, field *string) func(*mount.Table) (Reply, error) {
	asked := *field
	return func(t *mount.Table) (Reply, error) {
		defer func() { *field = asked }() // for the audit log
		at := r.place(t, asked)
		*field = at.Path
		return call(r.files(t, at), ctx, req)
	}
}

// Conn returns a connection on which calls about files come straight to r.
func (r *Router) Conn() grpc.ClientConnInterface { return localConn{r, true} }

// A localConn calls a leader's own files without the network.
type localConn struct {
	files     wire.FilesServer
	federated bool
}

func (c localConn) Invoke(ctx context.Context, name string, req, reply any, _ ...grpc.CallOption) error {
	who := auth.Caller(ctx)
	who.Federated = c.federated
	i := slices.IndexFunc(wire.Files_ServiceDesc.Methods, func(m grpc.MethodDesc) bool { return m.MethodName == path.Base(name) })
	got, err := wire.Files_ServiceDesc.Methods[i].Handler(c.files, auth.NewContext(ctx, who), func(into any) error {
		proto.Merge(into.(proto.Message), req.(proto.Message))
		return nil
	}, nil)
	if err == nil {
		proto.Merge(reply.(proto.Message), got.(proto.Message))
	}
	return err
}

func (localConn) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, errors.ErrUnsupported // no call about files is a stream
}
