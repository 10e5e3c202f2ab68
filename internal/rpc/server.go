// Package rpc carries control calls: gRPC over mutual TLS, with errors that
// keep their kind, and a client that finds the leader and retries safely.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// A peer that answers no ping is given up after twice this.
	pingInterval = 10 * time.Second
	// callHeader holds an id that is the same in every try of one call.
	callHeader = "fallow-call"
	maxCallID  = 64
	maxStreams = 1024 // calls in flight on one connection
	maxHeaders = 8 << 10
	maxError   = 64 << 10
	// streamWindow is what may be sent of a message before it is asked for. Left
	// to itself, gRPC would let that grow to 16 MiB.
	streamWindow = 64 << 10
	connWindow   = 4 << 20
	// recheckAfter is how long the gate's word holds for a call whose request is not there yet.
	recheckAfter = 250 * time.Millisecond
)

// A Gate decides whether an authenticated caller may call a method, given in
// the form "/package.Service/Method". It may add to the call's context.
type Gate func(ctx context.Context, caller auth.Identity, method string) (context.Context, error)

// Refuse is the error with which a Gate turns a caller away.
func Refuse(caller auth.Identity, method string) error {
	return fault.Newf(fs.ErrPermission, "permission denied: the %s credential %q may not call %s",
		caller.Role, caller.Name, method[strings.LastIndexByte(method, '.')+1:])
}

// A Server answers calls, and pushes back when there are too many. A call
// passes the gate and waits for its lane before its request is read.
type Server struct {
	grpc *grpc.Server
	gate Gate
	load *load
	// sendTime is how long a caller may hold a turn without sending its request.
	sendTime time.Duration
}

// NewServer returns a server on which every call passes gate. Its handlers
// find the caller with auth.Caller.
func NewServer(cred *auth.Credential, gate Gate) *Server {
	s, largest := &Server{gate: gate, load: newLoad(), sendTime: time.Minute}, maxRequest
	if cred.Identity.Role == auth.Agent { // which reads only what servers send
		largest = wire.MaxMessage
	}
	s.grpc = grpc.NewServer(
		grpc.Creds(doorman{credentials.NewTLS(cred.ServerTLS()), s.load}),
		grpc.ConnectionTimeout(pingInterval),
		grpc.ForceServerCodecV2(codec{encoding.GetCodecV2(proto.Name)}),
		grpc.MaxRecvMsgSize(largest),
		grpc.MaxHeaderListSize(maxHeaders),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(connWindow),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingInterval}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
		grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
			method, _ := grpc.MethodFromServerStream(stream)
			return fmt.Errorf("the other end does not know the call %s; is it of an older release?", method)
		}),
		grpc.StreamInterceptor(func(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			return encode(fault.Contain(func() error { return s.stream(srv, stream, info, handle) }))
		}),
	)
	return s
}

// RegisterService implements grpc.ServiceRegistrar. It stands in for a unary
// interceptor, which gRPC calls only once it has read the request.
func (s *Server) RegisterService(desc *grpc.ServiceDesc, srv any) {
	guarded := *desc
	guarded.Methods = slices.Clone(desc.Methods)
	for i, m := range desc.Methods {
		method := "/" + desc.ServiceName + "/" + m.MethodName
		guarded.Methods[i].Handler = func(srv any, ctx context.Context, recv func(any) error, _ grpc.UnaryServerInterceptor) (reply any, err error) {
			err = fault.Contain(func() (err error) {
				reply, err = s.call(ctx, srv, method, m.Handler, recv)
				return err
			})
			return reply, encode(err)
		}
	}
	s.grpc.RegisterService(&guarded, srv)
}

// Serve answers calls on l's connections until Stop, or until l fails.
func (s *Server) Serve(l net.Listener) error { return s.grpc.Serve(l) }

// Stop closes the listeners and connections, and waits for the handlers.
func (s *Server) Stop() { s.grpc.Stop() }

func (s *Server) call(ctx context.Context, srv any, method string, handle grpc.MethodHandler, recv func(any) error) (any, error) {
	lane, calls := laneOf(method), s.load.calls
	if lane.vital {
		calls = s.load.vitalCalls
	}
	ctx, t, err := s.admit(ctx, method, calls, "calls in flight")
	if err != nil {
		return nil, err
	}
	defer t.leave()
	give, err := await(ctx, s.load.running[lane], t.caller)
	if err != nil {
		return nil, err
	}
	give = sync.OnceFunc(give)
	defer give()
	ctx = context.WithValue(ctx, laneKey{}, give)
	return handle(srv, ctx, func(m any) error { return s.read(ctx, t, lane, recv, m) }, nil)
}

func (s *Server) stream(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	ctx, t, err := s.admit(stream.Context(), info.FullMethod, s.load.streams, "streams")
	if err != nil {
		return err
	}
	defer t.leave()
	// The leader must be found even by one who comes to end an overload.
	lane := &lane{request: smallRequest, vital: t.open()}
	recv := func(m any) error { return s.read(ctx, t, lane, stream.RecvMsg, m) }
	if info.IsClientStream && t.caller.Role != auth.Server {
		// Heartbeats must not wait for a turn, nor hold one while they are awaited.
		recv = func(m any) error { return receive(stream.RecvMsg, m, smallRequest) }
	}
	return handle(srv, admitted{stream, ctx, recv})
}

// A ticket is a call that has been admitted.
type ticket struct {
	pass
	method string
	issued time.Time
	leave  func()
}

// open reports whether every certificate may make the call.
func (t ticket) open() bool { return t.method == wire.Signpost_Watch_FullMethodName }

// admit counts a call in a pool, until it leaves, and puts it to the gate.
func (s *Server) admit(ctx context.Context, method string, pool *ration.Pool, things string) (_ context.Context, t ticket, err error) {
	from, _ := peer.FromContext(ctx)
	t = ticket{pass: from.AuthInfo.(pass), method: method, issued: time.Now()}
	if t.refusal != nil {
		return nil, t, t.refusal
	}
	if ctx, t.caller, err = unwrap(ctx, t.caller); err != nil {
		return nil, t, err
	}
	if t.leave, err = try(pool, t.caller, things); err != nil || t.open() {
		return ctx, t, err
	}
	ctx = peer.NewContext(ctx, &peer.Peer{Addr: from.Addr, LocalAddr: from.LocalAddr, AuthInfo: t.TLSInfo})
	if ctx, err = s.gate(auth.NewContext(ctx, t.caller), t.caller, method); err != nil {
		t.leave()
	}
	return ctx, t, err
}

// read takes turns, because a message's size is known only once it is all there.
func (s *Server) read(ctx context.Context, t ticket, l *lane, recv func(any) error, m any) error {
	if t.caller.Role == auth.Server {
		return receive(recv, m, wire.MaxMessage)
	}
	if !l.vital {
		give, err := await(ctx, s.load.reading, t.caller)
		if err != nil {
			return err
		}
		defer give()
	}
	// Nothing short of closing its connection interrupts a receive.
	stall := time.AfterFunc(s.sendTime, t.hangUp)
	err := receive(recv, m, l.request)
	if stall.Stop(); err != nil || t.open() || time.Since(t.issued) < recheckAfter {
		return err
	}
	// A request that was held back must not outlast its caller's rights.
	now, err := s.gate(auth.NewContext(ctx, t.caller), t.caller, t.method)
	if err == nil && !reflect.DeepEqual(auth.Caller(now), auth.Caller(ctx)) {
		err = fault.Newf(fault.ErrUnavailable, "the caller's rights have changed since the call began")
	}
	return err
}

// CallID returns the id that all tries of ctx's call share, if it has one.
func CallID(ctx context.Context) (string, bool) {
	ids := metadata.ValueFromIncomingContext(ctx, callHeader)
	if len(ids) != 1 || len(ids[0]) > maxCallID {
		return "", false
	}
	return ids[0], true
}

type admitted struct {
	grpc.ServerStream
	ctx  context.Context
	recv func(any) error
}

func (s admitted) Context() context.Context { return s.ctx }
func (s admitted) RecvMsg(m any) error      { return s.recv(m) }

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
	if len(f.Message) > maxError { // it may quote the request
		f.Message = wire.Text(f.Message[:maxError]) + "..."
	}
	s, err := status.New(codes.Unknown, f.Message).WithDetails(f)
	if err != nil {
		return err
	}
	return s.Err()
}
