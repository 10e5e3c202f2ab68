package rpc

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"
	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// Dial returns a connection, made on first use, to the peer at addr, which
// must have the given role and, unless that is empty, name. Each call is tried
// once; one that does not get through fails with fault.ErrUnavailable.
func Dial(cred *auth.Credential, addr string, role auth.Role, name string) (*grpc.ClientConn, error) {
	tls := cred.ClientTLS(role, name)
	return grpc.NewClient("passthrough:///"+addr,
		grpc.WithTransportCredentials(credentials.NewTLS(tls)),
		grpc.WithAuthority(tls.ServerName),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(wire.MaxMessage), grpc.MaxCallSendMsgSize(wire.MaxMessage)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingInterval}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           grpcbackoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 500 * time.Millisecond},
			MinConnectTimeout: pingInterval,
		}),
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			return decode(ctx, addr, invoke(ctx, method, req, reply, cc, opts...))
		}),
		grpc.WithStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			stream, err := open(ctx, desc, cc, method, opts...)
			if err != nil {
				return nil, decode(ctx, addr, err)
			}
			return decoding{stream, ctx, addr}, nil
		}),
	)
}

type decoding struct {
	grpc.ClientStream
	ctx  context.Context
	addr string
}

func (s decoding) RecvMsg(m any) error { return decode(s.ctx, s.addr, s.ClientStream.RecvMsg(m)) }

// unreachable is a call that got no answer from its peer.
type unreachable struct{ addr, cause string }

func (e unreachable) Error() string { return "cannot reach " + e.addr + ": " + e.cause }
func (e unreachable) Unwrap() error { return fault.ErrUnavailable }

func decode(ctx context.Context, addr string, err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	s := status.Convert(err)
	for _, detail := range s.Details() {
		if f, ok := detail.(*wire.Fault); ok {
			return f.Err()
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// gRPC passes on a failed connection only as text, the cause last.
	text := strings.TrimRight(s.Message(), `"`)
	switch s.Code() {
	case codes.Unavailable, codes.Canceled:
		for _, mark := range []string{"x509: ", "remote error: tls: "} {
			if _, cause, ok := strings.Cut(text, mark); ok {
				return fault.Newf(fault.ErrUnauthenticated, "%v by %s (%s); is it from another cluster?", fault.ErrUnauthenticated, addr, cause)
			}
		}
		return unreachable{addr, strings.TrimSpace(text[strings.LastIndexByte(text, ':')+1:])}
	case codes.DeadlineExceeded:
		return context.DeadlineExceeded
	}
	return plainly(s)
}
