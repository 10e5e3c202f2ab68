// Package daemon wires Fallow's parts into a server, an agent and a router, and those
// into a cluster in one process. It holds no policy.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/ensemble"
	"github.com/fallow/fallow/internal/journal/etcdhost"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

// DefaultDeadAfter outlasts a reboot.
const DefaultDeadAfter = 10 * time.Minute

// ServerConfig says how to run a server.
type ServerConfig struct {
	Dir       string
	Listen    string
	Advertise string // the address in credential files, if not that of Listen
	// See ensemble.Config.
	Join       string
	Subcluster string
	Etcd       etcdhost.Outside
	Encryption transfer.Encryption
	DeadAfter  time.Duration
	Policy     scheduler.Policy
	Access     AccessConfig
	HDFS       HDFSConfig
	Timeout    time.Duration // see federation.Config
	Log        *slog.Logger
	// Ready, if set, is called with the server's address whenever it begins to lead.
	Ready func(addr string)
}

type server struct {
	ServerConfig
	issuer
	addr       net.Addr
	member     *ensemble.Member
	credential *auth.Credential
	signpost   rpc.Signpost
	halt       context.CancelCauseFunc // has RunServer fail
	leading    atomic.Bool
	// door takes clients' connections, for the leader's calls or a standby's.
	door atomic.Pointer[rpc.Listener]
}

// RunServer runs a server until ctx ends.
func RunServer(ctx context.Context, cfg ServerConfig) (err error) {
	if cfg.HDFS.Listen != "" && cfg.Encryption == transfer.Always {
		return errSealedOnly
	}
	s := &server{ServerConfig: cfg, issuer: issuer{life: cfg.Access.life(), log: cfg.Log}}
	if s.dir, err = openFolder(cfg.Dir, "server"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.dir.close()) }()
	l, err := listen(ctx, "--listen", cfg.Listen, serverPort)
	if err != nil {
		return err
	}
	defer func() { _ = l.Close() }()
	s.addr = l.Addr()
	if s.Advertise, err = advertised(cfg.Advertise, s.addr); err != nil {
		return err
	}
	// The port stays open until etcd has said its goodbyes.
	var accepting sync.WaitGroup
	defer accepting.Wait()
	open, shut := context.WithCancel(context.WithoutCancel(ctx))
	defer shut()
	accepting.Go(func() { accept(open, l, func(conn net.Conn) { s.admit(open, conn) }) })

	s.member, err = ensemble.Open(ctx, ensemble.Config{Dir: s.dir.dir, Addr: s.Advertise, Join: cfg.Join, Subcluster: cfg.Subcluster, Etcd: cfg.Etcd, Log: cfg.Log})
	if err != nil {
		return unlessEnded(ctx, err)
	}
	defer func() { err = errors.Join(err, s.member.Close()) }()
	s.authority, s.credential = s.member.Authority, s.member.Credential
	s.holders = []auth.Identity{{Role: auth.ServerJoin, Name: ServerJoinFile}, {Role: auth.AgentJoin, Name: AgentJoinFile, Subcluster: unlessMain(s.member.Subcluster())}, auth.Admin}
	s.signpost.Say(&wire.Whereabouts{Subcluster: s.member.Subcluster()})

	running, halt := context.WithCancelCause(ctx)
	defer halt(nil)
	s.halt = halt
	parts, serving := errgroup.WithContext(running)
	parts.Go(func() error { return s.announce(serving) })
	parts.Go(func() error { return s.keepCredentials(serving) })
	parts.Go(func() error { return s.serve(serving) })
	if cfg.HDFS.Listen != "" {
		parts.Go(func() error { return s.serveHDFS(serving) })
	}
	err = parts.Wait()
	return unlessEnded(ctx, cmp.Or(context.Cause(running), err))
}

// serve stands by and leads in turn.
func (s *server) serve(ctx context.Context) error {
	for wait := new(backoff.Backoff); ; {
		stopStandby := s.answer(s.signpost.Standby(s.credential))
		leadership, err := s.member.Await(ctx)
		if err != nil {
			stopStandby()
			return err
		}
		began := time.Now()
		err = leadership.Run(ctx, func(ctx context.Context) error {
			s.leading.Store(true)
			defer s.leading.Store(false)
			t := &term{server: s, leadership: leadership, journal: leadership.Journal}
			return t.lead(ctx, stopStandby)
		})
		stopStandby()
		if time.Since(began) > time.Minute {
			wait = new(backoff.Backoff)
		}
		if !wait.Wait(ctx) {
			return nil
		}
		s.Log.Error("this server's term as leader has ended", "error", err)
	}
}

// answer gives calls all new connections, until stop has ended it and them.
func (s *server) answer(calls *rpc.Server) (stop func()) {
	door, served := rpc.NewListener(s.addr), make(chan struct{})
	s.door.Store(door)
	go func() {
		defer close(served)
		_ = calls.Serve(door) // a door fails only by being closed
	}()
	return func() {
		calls.Stop()
		<-served
	}
}

// admit turns connections away while the server starts: another that is joining
// at the same time would wait for its answer.
func (s *server) admit(ctx context.Context, conn net.Conn) {
	if s.door.Load() == nil {
		_ = conn.Close()
		return
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	if call := s.member.Sort(conn); stop() && call != nil {
		s.door.Load().Hand(call)
	}
}

// announce keeps the signpost and the credential files naming all the servers.
func (s *server) announce(ctx context.Context) error {
	for known := []string(nil); ; {
		servers, news := s.member.Servers()
		if slices.Contains(servers, s.Advertise) && !slices.Equal(servers, known) {
			if err := s.writeEditions(servers, nil); err != nil {
				return err
			}
			s.signpost.Say(&wire.Whereabouts{Servers: servers, Subcluster: s.member.Subcluster()})
			known = servers
		}
		select {
		case <-news:
		case <-ctx.Done():
			return nil
		}
	}
}

// advertised returns the address at which others reach a daemon, of which host may give all,
// some or nothing.
func advertised(host string, listening net.Addr) (string, error) {
	bound := listening.(*net.TCPAddr)
	if _, _, err := net.SplitHostPort(host); err == nil {
		return host, nil
	}
	var err error
	switch {
	case host != "":
	case bound.IP.IsUnspecified():
		host, err = os.Hostname()
	default:
		host = bound.IP.String()
	}
	return net.JoinHostPort(host, fmt.Sprint(bound.Port)), err
}

// unlessEnded drops an error that comes of being told to stop.
func unlessEnded(ctx context.Context, err error) error {
	select {
	case <-ctx.Done():
		return nil
	default:
		return err
	}
}
