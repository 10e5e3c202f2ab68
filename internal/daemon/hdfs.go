package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/overview"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/ipc"
	"github.com/fallow/fallow/internal/storage/hdfs/namenode"
	"github.com/fallow/fallow/internal/storage/hdfs/webhdfs"
	"github.com/fallow/fallow/internal/storage/router"
	"github.com/fallow/fallow/internal/wire"
)

const hdfsPort = "8020"

// HDFSConfig says how a server or a router serves Hadoop's clients.
type HDFSConfig struct {
	Listen string // empty for not at all
	Simple bool   // trust the names that clients give, and need no tokens
	// Ready, if set, is called with the address once that is open.
	Ready func(addr string)
}

var errSealedOnly = errors.New("the HDFS protocol moves blocks unencrypted, which --encrypt-blocks always forbids")

// serve answers Hadoop's clients until ctx ends. own is the address at which the daemon is reached.
func (c HDFSConfig) serve(ctx context.Context, own string, signpost *rpc.Signpost, log *slog.Logger, cfg namenode.Config) error {
	l, err := listen(ctx, "--hdfs", c.Listen, hdfsPort)
	if err != nil {
		return err
	}
	defer func() { _ = l.Close() }()
	addr, bound := l.Addr().String(), l.Addr().(*net.TCPAddr)
	if host, _, _ := net.SplitHostPort(own); bound.IP.IsUnspecified() {
		if addr, err = advertised(host, bound); err != nil {
			return err
		}
	}
	if c.Simple {
		log.Warn("ANYONE WHO CAN REACH THE HDFS PORT CAN READ, CHANGE AND REMOVE EVERY FILE, by giving the name admin; use --hdfs-auth token", "addr", addr)
	}
	if !bound.IP.IsLoopback() {
		log.Warn("the HDFS protocol is not encrypted; keep it to a network that you trust", "addr", addr)
	}
	signpost.Offer(addr, c.Simple)
	if log.Info("serving Hadoop's clients", "addr", addr); c.Ready != nil {
		c.Ready(addr)
	}

	service := namenode.New(cfg)
	calls := &ipc.Server{Tokens: delegation.NewKeeper(cfg.Authority), Simple: c.Simple, Handle: service.Handle, Log: log}
	web := webhdfs.NewGateway(service, calls.Tokens, c.Simple)
	accept(ctx, l, func(conn net.Conn) {
		if start, whole := peek(ctx, conn); webhdfs.Begins(start) {
			web.ServeConn(ctx, whole)
		} else if whole != nil {
			calls.ServeConn(ctx, whole)
		}
	})
	return nil
}

// serveHDFS passes calls on to whichever server leads, so a standby is as good as that.
func (s *server) serveHDFS(ctx context.Context) error {
	cred, err := s.credential.At([]string{s.Advertise}) // which tells of the others
	if err != nil {
		return err
	}
	leader, err := rpc.DialSubcluster(cred, s.member.Subcluster(), 0)
	if err != nil {
		return err
	}
	defer func() { _ = leader.Close() }()
	conn := prepared{leader, func(ctx context.Context) (context.Context, error) {
		return rpc.Relay(ctx, &wire.Relay{Subcluster: s.member.Subcluster()}), nil
	}}
	return s.HDFS.serve(ctx, s.Advertise, &s.signpost, s.Log, namenode.Config{
		Files: conn, Cluster: remoteCluster{wire.NewClusterClient(conn)}, Active: s.leading.Load, Authority: s.authority,
	})
}

func (r *routing) serveHDFS(ctx context.Context) error {
	conn := prepared{router.New(r.session, nil).Conn(), func(ctx context.Context) (context.Context, error) { return ctx, r.inTouch() }}
	return r.HDFS.serve(ctx, r.Advertise, &r.signpost, r.Log, namenode.Config{
		Files: conn, Cluster: overview.Cluster{Session: r.session}, Federated: true, Active: func() bool { return r.inTouch() == nil }, Authority: r.authority,
	})
}

// prepared is a connection that first puts each unary call to a function.
type prepared struct {
	grpc.ClientConnInterface
	prepare func(context.Context) (context.Context, error)
}

func (p prepared) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	ctx, err := p.prepare(ctx)
	if err != nil {
		return err
	}
	return p.ClientConnInterface.Invoke(ctx, method, req, reply, opts...)
}

type remoteCluster struct{ client wire.ClusterClient }

func (c remoteCluster) Status(ctx context.Context, req *wire.Empty) (*wire.ClusterStatus, error) {
	return c.client.Status(ctx, req)
}

func (c remoteCluster) Nodes(ctx context.Context, req *wire.Empty) (*wire.NodeList, error) {
	return c.client.Nodes(ctx, req)
}
