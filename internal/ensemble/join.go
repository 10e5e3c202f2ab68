package ensemble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// patience is how long a server that starts waits for another, or for etcd.
const patience = time.Minute

// join has the leader enlist this server, in place of any other at its address. It reports
// whether the server is to start a new subcluster instead.
func (m *Member) join(ctx context.Context) (founding bool, err error) {
	cred, err := auth.LoadJoin(ctx, m.cfg.Join, auth.ServerJoin, "a server")
	if err != nil {
		return false, err
	}
	req := &wire.JoinRequest{Addr: m.cfg.Addr, OutsideEtcd: len(m.id.Etcd.URLs) > 0, Subcluster: cmp.Or(m.cfg.Subcluster, m.id.Subcluster)}
	for wait := backoff.For(patience); ; {
		resp, err := askToJoin(ctx, cred, req)
		if err == nil {
			if err := m.accept(resp); err != nil {
				return false, err
			}
			if resp.Name == "" {
				err := m.startEtcd()
				m.id.Joining = false
				return true, err
			}
			// This fails if another server has joined since the reply.
			if err = m.startEtcd(); err == nil {
				return false, nil
			}
			req.Name = resp.Name
		} else if !errors.Is(err, fault.ErrUnavailable) {
			wait = backoff.For(0)
		}
		if !wait.Wait(ctx) {
			return false, fmt.Errorf("join the cluster: %w", err)
		}
	}
}

// askToJoin asks the servers of a join file, and then any to which those refer it.
func askToJoin(ctx context.Context, cred *auth.Credential, req *wire.JoinRequest) (*wire.JoinResponse, error) {
	ask := func(cred *auth.Credential, subcluster string) (*wire.JoinResponse, error) {
		leader, err := rpc.DialSubcluster(cred, subcluster, patience)
		if err != nil {
			return nil, err
		}
		defer func() { _ = leader.Close() }()
		return wire.NewServersClient(leader).Join(ctx, req)
	}
	resp, err := ask(cred, "")
	if len(resp.GetAsk()) == 0 {
		return resp, err
	}
	if cred, err = cred.As(cred.PEM()); err != nil {
		return nil, err
	}
	_ = cred.SetServers(resp.Ask) // the copy has no file
	return ask(cred, req.Subcluster)
}

func (m *Member) accept(resp *wire.JoinResponse) (err error) {
	if m.Authority, err = auth.ParseAuthority(resp.Authority); err != nil {
		return err
	}
	if len(m.id.Etcd.URLs) == 0 {
		m.id.Etcd.URLs = resp.Etcd
	}
	if resp.Subcluster != first {
		m.id.Subcluster, m.id.Main = resp.Subcluster, resp.Main
	}
	// In this order, a folder that is left half made is one that must join.
	m.id.Name, m.id.Joining, m.id.Peers = cmp.Or(resp.Name, newName()), true, resp.Peers
	if err := errors.Join(os.RemoveAll(m.path(etcdDir)), os.RemoveAll(m.path(stateDir)), m.id.save(m.cfg.Dir)); err != nil {
		return err
	}
	return atomicfile.Write(m.path(authorityFile), resp.Authority)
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
