package ensemble

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// patience is how long a server that starts waits for another, or for etcd.
	patience = time.Minute
	// joinFileWait lets a server be started along with the first.
	joinFileWait = 3 * time.Second
)

// join has the leader enlist this server, in place of any other at its address.
func (m *Member) join(ctx context.Context) error {
	cred, err := loadJoinFile(ctx, m.cfg.Join)
	if err != nil {
		return err
	}
	leader, err := rpc.DialLeader(cred, patience)
	if err != nil {
		return err
	}
	defer func() { _ = leader.Close() }()

	req := &wire.JoinRequest{Addr: m.cfg.Addr, OutsideEtcd: len(m.id.Etcd.URLs) > 0}
	for wait := backoff.For(patience); ; {
		resp, err := wire.NewServersClient(leader).Join(ctx, req)
		if err == nil {
			if err := m.accept(resp); err != nil {
				return err
			}
			// This fails if another server has joined since the reply.
			if err = m.startEtcd(); err == nil {
				return nil
			}
			req.Name = resp.Name
		} else if !errors.Is(err, fault.ErrUnavailable) {
			wait = backoff.For(0)
		}
		if !wait.Wait(ctx) {
			return fmt.Errorf("join the cluster: %w", err)
		}
	}
}

func (m *Member) accept(resp *wire.JoinResponse) (err error) {
	if m.Authority, err = auth.ParseAuthority(resp.Authority); err != nil {
		return err
	}
	if len(m.id.Etcd.URLs) == 0 {
		m.id.Etcd.URLs = resp.Etcd
	}
	// In this order, a folder that is left half made is one that must join.
	m.id.Name, m.id.Joining, m.id.Peers = resp.Name, true, resp.Peers
	if err := errors.Join(os.RemoveAll(m.path(etcdDir)), os.RemoveAll(m.path(stateDir)), m.id.save(m.cfg.Dir)); err != nil {
		return err
	}
	return atomicfile.Write(m.path(authorityFile), resp.Authority)
}

func loadJoinFile(ctx context.Context, path string) (*auth.Credential, error) {
	for wait := backoff.For(joinFileWait); ; {
		cred, err := auth.Load(path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && wait.Wait(ctx):
		case err == nil && cred.Identity.Role != auth.ServerJoin:
			return nil, fmt.Errorf("%s is a %s credential; a server joins with another's server.join", path, cred.Identity.Role)
		default:
			return cred, err
		}
	}
}

// checkJoinFile catches a server that is told to join one cluster but belongs to
// another. One that has joined needs no such file.
func (m *Member) checkJoinFile() error {
	if m.cfg.Join == "" {
		return nil
	}
	if cred, err := auth.Load(m.cfg.Join); err == nil && cred.Cluster() != m.Authority.Cluster() {
		return fmt.Errorf("%s holds the state of cluster %s, but %s is for cluster %s; use another --data folder",
			m.cfg.Dir, m.Authority.Cluster(), m.cfg.Join, cred.Cluster())
	}
	return nil
}
