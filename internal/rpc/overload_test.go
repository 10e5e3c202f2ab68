package rpc

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/ration"
	"github.com/fallow/fallow/internal/wire"
)

// A crowd is a server whose walks wait to be released.
type crowd struct {
	wire.UnimplementedFilesServer
	t         *testing.T
	authority *auth.Authority
	addr      string
	walking   atomic.Int32
	release   chan struct{}
}

func (c *crowd) Summarize(ctx context.Context, req *wire.PathRequest) (*wire.Summary, error) {
	if req.Path == "/slow" {
		c.walking.Add(1)
		select {
		case <-c.release:
		case <-ctx.Done():
		}
	}
	return &wire.Summary{}, nil
}

func (*crowd) Renew(context.Context, *wire.RenewRequest) (*wire.RenewResponse, error) {
	return &wire.RenewResponse{}, nil
}

func (*crowd) Commit(_ context.Context, req *wire.CommitRequest) (*wire.Empty, error) {
	req.Lease.Id++
	return &wire.Empty{}, nil
}

// newCrowd gives a caller 2 connections, 2 streams and 12 calls.
func newCrowd(t *testing.T) *crowd {
	c := &crowd{t: t, authority: must(auth.NewAuthority()), release: make(chan struct{})}
	s := new(Signpost).Leader(must(c.authority.Issue(auth.Identity{Role: auth.Server, Name: "one"})), 1,
		func(ctx context.Context, _ auth.Identity, _ string) (context.Context, error) { return ctx, nil })
	s.load.conns, s.load.streams, s.load.calls = ration.NewPool(4), ration.NewPool(4), ration.NewPool(24)
	wire.RegisterFilesServer(s, c)
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.Serve(l) }) // a failure shows in the calls
	t.Cleanup(func() { s.Stop(); serving.Wait() })
	c.addr = l.Addr().String()
	return c
}

func (c *crowd) dial(role auth.Role, name string) *grpc.ClientConn {
	conn := must(Dial(must(c.authority.Issue(auth.Identity{Role: role, Name: name})), c.addr, auth.Server, ""))
	c.t.Cleanup(func() { _ = conn.Close() }) // the test may have closed it
	return conn
}

func (c *crowd) summarize(conn *grpc.ClientConn, path string) error {
	_, err := wire.NewFilesClient(conn).Summarize(c.t.Context(), &wire.PathRequest{Path: path})
	return err
}

func (c *crowd) expect(err, kind error, text string) {
	c.t.Helper()
	if !errors.Is(err, kind) || err != nil && !strings.Contains(err.Error(), text) {
		c.t.Fatalf("got error %v, want %v with %q", err, kind, text)
	}
}

func (c *crowd) until(done func() bool) {
	for wait := new(backoff.Backoff); !done(); {
		wait.Wait(c.t.Context())
	}
}

func TestOverloadTouchesOnlyItsCause(t *testing.T) {
	c := newCrowd(t)
	etl, outcomes := c.dial(auth.User, "etl"), make(chan error)
	for range 13 {
		go func() { outcomes <- c.summarize(etl, "/slow") }()
	}
	c.expect(<-outcomes, fault.ErrUnavailable, `"etl" has 12 calls in flight`)
	c.until(func() bool { return int(c.walking.Load()) >= walks.width/2 })

	_, err := wire.NewFilesClient(etl).Renew(t.Context(), &wire.RenewRequest{})
	c.expect(err, nil, "")
	_, err = must(wire.NewSignpostClient(etl).Watch(t.Context(), &wire.Empty{})).Recv()
	c.expect(err, nil, "")
	c.expect(c.summarize(c.dial(auth.User, "web"), "/"), nil, "")
	c.expect(c.summarize(c.dial(auth.Server, "two"), "/"), nil, "")
	if n := int(c.walking.Load()); n != walks.width/2 {
		t.Errorf("%d of one user's walks run, want %d", n, walks.width/2)
	}

	close(c.release)
	for range 12 {
		c.expect(<-outcomes, nil, "")
	}
	c.expect(c.summarize(etl, "/"), nil, "")
}

func TestConnectionsAndStreamsAreRationed(t *testing.T) {
	c := newCrowd(t)
	first, third := c.dial(auth.User, "etl"), c.dial(auth.User, "etl")
	c.expect(errors.Join(c.summarize(first, "/"), c.summarize(c.dial(auth.User, "etl"), "/")), nil, "")
	c.expect(c.summarize(third, "/"), fault.ErrUnavailable, `"etl" has 2 connections`)
	c.expect(c.summarize(c.dial(auth.User, "web"), "/"), nil, "")

	watch := func() error {
		_, err := must(wire.NewSignpostClient(first).Watch(t.Context(), &wire.Empty{})).Recv()
		return err
	}
	c.expect(errors.Join(watch(), watch()), nil, "")
	c.expect(watch(), fault.ErrUnavailable, `"etl" has 2 streams`)

	c.expect(first.Close(), nil, "")
	c.until(func() bool { return c.summarize(third, "/") == nil })
}

func TestLargeRequestIsToldItsLimit(t *testing.T) {
	c := newCrowd(t)
	conn := c.dial(auth.User, "etl")
	send := func(size int) error {
		req := &wire.PathRequest{Path: strings.Repeat("x", size)}
		return c.summarize(conn, req.Path[proto.Size(req)-size:])
	}
	c.expect(send(smallRequest), nil, "")
	c.expect(send(smallRequest+1), fs.ErrInvalid, "131073 bytes is over the limit of 128 KiB")
	c.expect(send(maxRequest+1), fs.ErrInvalid, "over the limit of 8 MiB")
	c.expect(send(wire.MaxMessage+1), fs.ErrInvalid, "over the limit of 32 MiB")
}

func TestRequestOfManyPartsIsNotDecoded(t *testing.T) {
	for parts, want := range map[int]error{maxFields: nil, maxFields + 1: fs.ErrInvalid} {
		data := must(proto.Marshal(&wire.ImportRequest{Tenants: slices.Repeat([]*wire.TenantHistory{{Tenant: "a"}}, parts)}))
		got := new(wire.ImportRequest)
		err := receive(func(v any) error {
			return codec{encoding.GetCodecV2("proto")}.Unmarshal(mem.BufferSlice{mem.SliceBuffer(data)}, v)
		}, got, submissions.request)
		if !errors.Is(err, want) || (len(got.Tenants) == parts) != (want == nil) {
			t.Errorf("%d parts gave %d, and error %v", parts, len(got.Tenants), err)
		}
	}
}

func TestPanicFailsOnlyItsCall(t *testing.T) {
	c := newCrowd(t)
	conn := c.dial(auth.User, "etl")
	_, err := wire.NewFilesClient(conn).Commit(t.Context(), &wire.CommitRequest{})
	if err == nil || !strings.Contains(err.Error(), fault.Bug) || errors.Is(err, fault.ErrUnavailable) {
		t.Errorf("got error %v, want one that owns up and is not retried", err)
	}
	c.expect(c.summarize(conn, "/"), nil, "")
}
