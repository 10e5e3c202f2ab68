package daemon

import (
	"context"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/overview"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/router"
	"github.com/fallow/fallow/internal/wire"
)

// register has a router offer all that a server offers to users.
func (r *routing) register(calls *rpc.Server) {
	main := func() string { return mount.Main }
	wire.RegisterFilesServer(calls, router.New(r.session, nil))
	r.relay(calls, &wire.Mounts_ServiceDesc, r.session.Any, nil)
	wire.RegisterJobsServer(calls, &router.Jobs{Session: r.session})
	r.relay(calls, &wire.Cluster_ServiceDesc, main, overview.Cluster{Session: r.session}, "Status", "Nodes", "Order", "Tenants", "History", "Import", "Queues")
	r.relay(calls, &wire.Servers_ServiceDesc, main, overview.Servers{Session: r.session}, "List", "Remove", "Snapshot")
	r.relay(calls, &wire.Access_ServiceDesc, r.session.Any, routerAccess{routing: r}, "Renew", "Rotate", "RevokeUser", "Audit")
}

// relay registers a service whose calls are passed, unread, to the subcluster that to returns.
// own serves the methods that are named instead.
func (r *routing) relay(calls *rpc.Server, service *grpc.ServiceDesc, to func() string, own any, methods ...string) {
	desc := *service
	desc.Methods, desc.Streams = slices.Clone(desc.Methods), slices.Clone(desc.Streams)
	for i, m := range desc.Methods {
		if slices.Contains(methods, m.MethodName) {
			continue
		}
		desc.Methods[i].Handler = func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			req, reply := new(wire.Empty), new(wire.Empty) // which keep the fields that they do not know
			if err := decode(req); err != nil {
				return nil, err
			}
			return reply, r.session.Relay(to()).Invoke(ctx, "/"+desc.ServiceName+"/"+m.MethodName, req, reply)
		}
	}
	for i, s := range service.Streams {
		if !slices.Contains(methods, s.StreamName) {
			desc.Streams[i].Handler = func(_ any, in grpc.ServerStream) error {
				return relayStream(in, r.session.Relay(to()), &s, "/"+desc.ServiceName+"/"+s.StreamName)
			}
		}
	}
	calls.RegisterService(&desc, own)
}

// relayStream passes on a call that has one request and many replies.
func relayStream(in grpc.ServerStream, conn grpc.ClientConnInterface, desc *grpc.StreamDesc, method string) error {
	req := new(wire.Empty)
	if err := in.RecvMsg(req); err != nil {
		return err
	}
	out, err := conn.NewStream(in.Context(), desc, method)
	if err != nil {
		return err
	}
	_, _ = out.SendMsg(req), out.CloseSend() // RecvMsg says why not
	for err == nil {
		reply := new(wire.Empty)
		if err = out.RecvMsg(reply); err == nil {
			err = in.SendMsg(reply)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
