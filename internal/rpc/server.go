// Package rpc carries control calls: gRPC over mutual TLS, with errors that
// keep their kind, and a client that finds the leader and retries safely.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// A peer that answers no ping is given up after twice this.
	pingInterval = 10 * time.Second
	// callHeader holds an id that is the same in every try of one call.
	callHeader = "fallow-call"
	maxCallID  = 64
	maxStreams = 1024 // calls in flight on one connection
)

// A Gate decides whether an authenticated caller may call a method, given in
// the form "/package.Service/Method". It may add to the call's context.
type Gate func(ctx context.Context, caller auth.Identity, method string) (context.Context, error)

// Refuse is the error with which a Gate turns a caller away.
func Refuse(caller auth.Identity, method string) error {
	return fault.Newf(fs.ErrPermission, "permission denied: the %s credential %q may not call %s",
		caller.Role, caller.Name, method[strings.LastIndexByte(method, '.')+1:])
}

// A Server answers calls.
type Server = grpc.Server

// NewServer returns a server on which every call passes gate. Its handlers
// find the caller with auth.Caller, and its Stop waits for them.
func NewServer(cred *auth.Credential, gate Gate) *Server {
	return grpc.NewServer(
		grpc.Creds(credentials.NewTLS(cred.ServerTLS())),
		grpc.ConnectionTimeout(pingInterval),
		grpc.MaxRecvMsgSize(wire.MaxMessage),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingInterval}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
		grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
			method, _ := grpc.MethodFromServerStream(stream)
			return fmt.Errorf("the other end does not know the call %s; is it of an older release?", method)
		}),
		grpc.UnaryInterceptor(func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			ctx, err := admit(ctx, gate, info.FullMethod)
			if err != nil {
				return nil, encode(err)
			}
			resp, err := handle(ctx, req)
			return resp, encode(err)
		}),
		grpc.StreamInterceptor(func(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			ctx, err := admit(stream.Context(), gate, info.FullMethod)
			if err != nil {
				return encode(err)
			}
			return encode(handle(srv, admitted{stream, ctx}))
		}),
	)
}

// CallID returns the id that all tries of ctx's call share, if it has one.
func CallID(ctx context.Context) (string, bool) {
	ids := metadata.ValueFromIncomingContext(ctx, callHeader)
	if len(ids) != 1 || len(ids[0]) > maxCallID {
		return "", false
	}
	return ids[0], true
}

func admit(ctx context.Context, gate Gate, method string) (context.Context, error) {
	var info credentials.TLSInfo
	if p, ok := peer.FromContext(ctx); ok {
		info, _ = p.AuthInfo.(credentials.TLSInfo)
	}
	if len(info.State.VerifiedChains) == 0 {
		return nil, fault.ErrUnauthenticated
	}
	caller, err := auth.IdentityOf(info.State.VerifiedChains[0][0])
	if err != nil {
		return nil, fault.Newf(fault.ErrUnauthenticated, "%v: %v", fault.ErrUnauthenticated, err)
	}
	if method == wire.Signpost_Watch_FullMethodName {
		return ctx, nil
	}
	return gate(auth.NewContext(ctx, caller), caller, method)
}

type admitted struct {
	grpc.ServerStream
	ctx context.Context
}

func (s admitted) Context() context.Context { return s.ctx }

// encode puts err's kind in a status, for decode.
func encode(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.Canceled) {
		// A caller who is still there to read this did not cancel: we are stopping.
		return status.Error(codes.Unavailable, "the server is stopping")
	}
	f := wire.NewFault(err)
	s, err := status.New(codes.Unknown, f.Message).WithDetails(f)
	if err != nil {
		return err
	}
	return s.Err()
}
