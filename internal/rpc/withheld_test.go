package rpc

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// withhold opens a call to a server with the given gate, but sends no request.
func withhold(t *testing.T, sendTime time.Duration, gate Gate) grpc.ClientStream {
	a, passed := must(auth.NewAuthority()), make(chan struct{}, 2)
	s := NewServer(must(a.Issue(auth.Identity{Role: auth.Server, Name: "one"})), func(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
		defer func() { passed <- struct{}{} }()
		return gate(ctx, caller, method)
	})
	s.sendTime = sendTime
	wire.RegisterFilesServer(s, files{handle: func(context.Context) error { return nil }})
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.Serve(l) }) // a failure shows in the call
	conn := must(Dial(must(a.Issue(auth.Admin)), l.Addr().String(), auth.Server, ""))
	t.Cleanup(func() {
		_ = conn.Close()
		s.Stop()
		serving.Wait()
	})
	stream := must(conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true}, wire.Files_Mkdir_FullMethodName))
	<-passed
	return stream
}

func TestAWithheldRequestMeetsTheGateAgain(t *testing.T) {
	for name, c := range map[string]struct {
		admin         bool
		refusal, want error
	}{"unchanged": {admin: true}, "demoted": {want: fault.ErrUnavailable}, "revoked": {refusal: fault.ErrUnauthenticated, want: fault.ErrUnauthenticated}} {
		var later atomic.Bool
		stream := withhold(t, time.Minute, func(ctx context.Context, caller auth.Identity, _ string) (context.Context, error) {
			if caller.Admin = true; later.Load() {
				caller.Admin = c.admin
				return auth.NewContext(ctx, caller), c.refusal
			}
			return auth.NewContext(ctx, caller), nil
		})
		later.Store(true)
		time.Sleep(recheckAfter)
		if err := errors.Join(stream.SendMsg(&wire.MkdirRequest{}), stream.CloseSend(), stream.RecvMsg(&wire.Empty{})); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestARequestThatNeverComesLosesItsTurn(t *testing.T) {
	stream := withhold(t, time.Millisecond, func(ctx context.Context, _ auth.Identity, _ string) (context.Context, error) { return ctx, nil })
	if err := stream.RecvMsg(&wire.Empty{}); !errors.Is(err, fault.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}
