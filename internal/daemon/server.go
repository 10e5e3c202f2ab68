// Package daemon wires Fallow's parts into a server and an agent, and both into
// a cluster in one process. It holds no policy.
package daemon

import (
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

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/etcdlog"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/scheduler"
)

// The credential files in a server's data folder.
const (
	AdminFile      = "admin.conf"
	AgentJoinFile  = "agent.join"
	ServerJoinFile = "server.join"
)

// DefaultDeadAfter outlasts a reboot.
const DefaultDeadAfter = 10 * time.Minute

const (
	subcluster = "main"
	// firstServer is the name of the server that made the cluster.
	firstServer = "server-1"
)

// ServerConfig says how to run a server.
type ServerConfig struct {
	Dir       string
	Listen    string
	Advertise string // the address in credential files, if not that of Listen
	DeadAfter time.Duration
	Policy    scheduler.Policy
	Log       *slog.Logger
	// Ready, if set, is called with the server's address whenever it begins to lead.
	Ready func(addr string)
}

type server struct {
	ServerConfig
	addr       net.Addr
	authority  *auth.Authority
	credential *auth.Credential
	store      *journal.Store
	// door takes connections while a term lasts.
	door atomic.Pointer[rpc.Listener]
}

// RunServer runs a server until ctx ends.
func RunServer(ctx context.Context, cfg ServerConfig) (err error) {
	dir, err := openFolder(cfg.Dir, "server")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.close()) }()
	l, err := listen(ctx, cfg.Listen, serverPort)
	if err != nil {
		return err
	}
	s := &server{ServerConfig: cfg, addr: l.Addr()}

	var accepting sync.WaitGroup
	defer accepting.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	accepting.Go(func() { accept(ctx, l, s.admit) })

	if err := s.loadCredentials(dir); err != nil {
		return err
	}
	if s.store, err = journal.OpenStore(vfs.Default, dir.path("state"), cfg.Log); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.store.Close()) }()
	etcd, err := etcdlog.Start(ctx, dir.path("etcd"))
	if err != nil {
		return unlessEnded(ctx, err)
	}
	defer func() { err = errors.Join(err, etcd.Close()) }()

	for wait := new(backoff.Backoff); ; {
		log, err := etcdlog.Campaign(ctx, etcd.Client, "/fallow/"+subcluster+"/", firstServer)
		if err != nil {
			return unlessEnded(ctx, err)
		}
		j, err := journal.Open(ctx, s.store, log)
		if err != nil {
			return errors.Join(unlessEnded(ctx, err), log.Resign())
		}
		err = errors.Join(s.lead(ctx, j, log.Lapsed()), log.Resign())
		if !wait.Wait(ctx) {
			return nil
		}
		cfg.Log.Error("the term has ended; starting another", "error", err)
	}
}

// admit turns connections away between terms, so that clients try elsewhere.
func (s *server) admit(conn net.Conn) {
	if door := s.door.Load(); door != nil {
		door.Hand(conn)
	} else {
		_ = conn.Close()
	}
}

// loadCredentials reads or makes the authority, and writes the credential files
// that are missing or point elsewhere.
func (s *server) loadCredentials(dir *folder) error {
	path := dir.path("authority.pem")
	pem, err := readOrMake(path, func() ([]byte, error) {
		if _, err := os.Stat(dir.path("etcd")); err == nil {
			return nil, fmt.Errorf("%s is missing; restore it, for without it no node or user can connect", path)
		}
		a, err := auth.NewAuthority()
		if err != nil {
			return nil, err
		}
		return a.Marshal(), nil
	})
	if err != nil {
		return err
	}
	if s.authority, err = auth.ParseAuthority(pem); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if s.credential, err = s.authority.Issue(auth.Identity{Role: auth.Server, Name: firstServer}); err != nil {
		return err
	}
	if s.Advertise, err = s.advertised(); err != nil {
		return err
	}

	for _, file := range []struct {
		name string
		id   auth.Identity
	}{
		{ServerJoinFile, auth.Identity{Role: auth.ServerJoin, Name: ServerJoinFile}},
		{AgentJoinFile, auth.Identity{Role: auth.AgentJoin, Name: AgentJoinFile}},
		{AdminFile, auth.Admin},
	} {
		old, err := auth.Load(dir.path(file.name))
		if err == nil && old.Cluster() == s.authority.Cluster() && slices.Contains(old.Servers(), s.Advertise) {
			continue
		}
		cred, err := s.authority.Issue(file.id, s.Advertise)
		if err != nil {
			return err
		}
		if err := WriteFile(dir.path(file.name), cred.Marshal()); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) advertised() (string, error) {
	bound := s.addr.(*net.TCPAddr)
	host := s.Advertise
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
