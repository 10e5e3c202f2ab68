// Package ensemble makes one metadata manager of several servers. It owns a
// server's copy of the state and of the authority, keeps that following the
// journal while another leads, and lets servers in and out.
package ensemble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/etcdhost"
	"github.com/fallow/fallow/internal/journal/etcdlog"
	"github.com/fallow/fallow/internal/rpc"
)

// What a server keeps in its data folder.
const (
	authorityFile = "authority.pem"
	identityFile  = "server.json"
	peerFile      = "etcd-peer.pem"
	rootFile      = "etcd-root.pem"
	stateDir      = "state"
	etcdDir       = "etcd"
	scratchDir    = "tmp" // emptied at each start
)

// Config says how a server takes part.
type Config struct {
	Dir  string // a data folder that this process has locked
	Addr string // at which the others reach it
	// Join is a server.join file. It is needed only for the first start of a
	// server other than the first.
	Join string
	// Subcluster, unless empty, is the one to join, or to start if there is none such.
	Subcluster string
	// Etcd, if it has URLs, is used instead of an embedded one. It is remembered.
	Etcd etcdhost.Outside
	Log  *slog.Logger
}

// A Member is one server of the ensemble.
type Member struct {
	Authority *auth.Authority
	// Credential is the server's own. It lasts as long as the authority, whose
	// key lies beside it.
	Credential *auth.Credential

	cfg      Config
	id       identity
	store    atomic.Pointer[journal.Store] // replaced only by a standby
	etcd     *clientv3.Client
	embedded *etcdhost.Member // nil if etcd is outside
	peers    *rpc.Listener
	seat     *etcdlog.Seat
	joining  atomic.Bool

	stop    context.CancelFunc
	pulsing sync.WaitGroup
}

// Open starts a member, which at first has no part but to keep etcd's vote. If
// the folder is new, it joins the cluster or makes one.
func Open(ctx context.Context, cfg Config) (_ *Member, err error) {
	m := &Member{cfg: cfg, stop: func() {}}
	defer func() {
		if err != nil {
			err = errors.Join(err, m.Close())
		}
	}()
	if m.id, err = loadIdentity(cfg); err != nil {
		return nil, err
	}
	if err := resetScratch(cfg.Dir); err != nil {
		return nil, err
	}
	founding := m.id.Name == "" && cfg.Join == "" || m.id.Recover
	if founding, err = m.connect(ctx, founding); err != nil {
		return nil, err
	}
	if err := m.openStore(); err != nil {
		return nil, err
	}
	if err := m.settleSubcluster(); err != nil {
		return nil, err
	}
	m.joining.Store(m.id.Joining)
	m.seat = etcdlog.NewSeat(etcdlog.NewShelf(m.etcd, "/fallow/"+m.Authority.Cluster()+"/"+m.Subcluster()+"/"), m.self)
	if founding {
		if err := m.found(ctx); err != nil {
			return nil, err
		}
	}
	m.id.Recover, m.id.Others = false, nil
	if err := m.id.save(cfg.Dir); err != nil {
		return nil, err
	}
	ctx, m.stop = context.WithCancel(context.WithoutCancel(ctx))
	m.pulsing.Go(func() { m.seat.Pulse(ctx) })
	return m, nil
}

// connect gets the member its name, the authority and an etcd. It reports whether the
// member is to start a journal, which it may find out by joining.
func (m *Member) connect(ctx context.Context, founding bool) (_ bool, err error) {
	if !founding && m.cfg.Join != "" && (m.id.Name == "" || m.id.Joining) {
		return m.join(ctx)
	}
	if m.Authority, err = loadAuthority(m.cfg.Dir, m.id.Name == ""); err != nil {
		return false, err
	}
	if err := m.confirmRecovery(ctx); err != nil {
		return false, err
	}
	if founding {
		m.id.Name, m.id.Joining, m.id.Peers = newName(), false, nil
	} else if err := m.checkJoinFile(); err != nil {
		return false, err
	}
	return founding, m.startEtcd()
}

func (m *Member) startEtcd() (err error) {
	if m.Credential, err = m.Authority.Issue(auth.Identity{Role: auth.Server, Name: m.id.Name}); err != nil {
		return err
	}
	if outside := m.id.Etcd; len(outside.URLs) > 0 {
		if m.etcd, err = outside.Dial(); err == nil && outside.Exposed() != "" {
			m.cfg.Log.Warn("etcd asks for no certificate, so whoever reaches it can read and change all metadata", "url", outside.Exposed())
		}
		return err
	}
	// An etcd that has lost its log would vote as if it had promised nothing.
	if _, err := os.Stat(m.path(etcdDir)); err != nil && m.id.saved && !m.id.Joining && !m.id.Recover {
		return fmt.Errorf("%w; empty the folder and join again, or if this was the only server, run `fallow servers recover`", err)
	}
	cert, key := m.Credential.PEM()
	if err := cmp.Or(atomicfile.Write(m.path(peerFile), []byte(cert+key)), atomicfile.Write(m.path(rootFile), []byte(m.Authority.Certificate()))); err != nil {
		return err
	}
	m.peers = rpc.NewListener(&net.TCPAddr{})
	m.embedded, err = etcdhost.Start(etcdhost.MemberConfig{
		Dir: m.path(etcdDir), Addr: m.cfg.Addr, Peers: m.id.Peers, Alone: m.id.Recover, Listener: peerListener(m.peers, m.Credential),
		ServerName: m.Credential.ClientTLS(auth.Server, "").ServerName, AuthorityFile: m.path(rootFile), KeyPairFile: m.path(peerFile),
	})
	if err == nil {
		m.etcd = m.embedded.Client
	}
	return err
}

// found starts a journal from this server's state. That may be empty, or a
// backup's, or what is left of a cluster.
func (m *Member) found(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience/2, errors.New("is it running, and does it take the certificates that are given?"))
	defer cancel()
	store := m.store.Load()
	if m.embedded != nil || m.id.Recover {
		if _, err := store.Follow(ctx, m.seat); err != nil && !errors.Is(err, journal.ErrAhead) && !errors.Is(err, journal.ErrDiverged) {
			return err
		}
	}
	if err := store.Sync(); err != nil {
		return err
	}
	return m.seat.Found(ctx)
}

func (m *Member) openStore() error {
	if err := os.MkdirAll(m.path(stateDir), 0o700); err != nil {
		return err
	}
	store, err := journal.OpenStore(vfs.Default, m.path(stateDir), m.cfg.Log)
	if err == nil {
		m.store.Store(store)
		err = atomicfile.SyncDir(m.cfg.Dir)
	}
	return err
}

func (m *Member) self() etcdlog.Server {
	s := etcdlog.Server{Name: m.id.Name, Addr: m.cfg.Addr, Joining: m.joining.Load()}
	if store := m.store.Load(); store != nil {
		s.Durable = store.Durable()
	}
	if m.embedded != nil {
		s.Member = m.embedded.ID()
	}
	return s
}

func (m *Member) path(name string) string { return filepath.Join(m.cfg.Dir, name) }

// Servers returns the addresses of all servers, as far as they are known yet, and
// a channel that is closed when they may have changed.
func (m *Member) Servers() ([]string, <-chan struct{}) {
	r, news := m.seat.Roster()
	return r.Addrs(), news
}

// Close stops the member. No term may be under way.
func (m *Member) Close() (err error) {
	m.stop()
	m.pulsing.Wait()
	if m.embedded != nil {
		err = m.embedded.Close()
	} else if m.etcd != nil {
		_ = m.etcd.Close() // it has nothing to flush
	}
	return errors.Join(err, m.closeStore())
}

func (m *Member) closeStore() error {
	if store := m.store.Swap(nil); store != nil {
		return store.Close()
	}
	return nil
}
