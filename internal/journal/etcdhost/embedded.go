// Package etcdhost gives a server its etcd: a member inside its own process, or a
// connection to a cluster outside.
package etcdhost

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/etcdhttp"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
)

const (
	maxLearners = 8
	// handOver is how long a member that stops tries to pass on etcd's leadership.
	handOver = time.Second
)

// MemberConfig says how to run a member.
type MemberConfig struct {
	Dir  string
	Addr string // at which the others reach it
	// Peers is for the first start of a member that has been added to others: the
	// addresses of all, its own too.
	Peers []string
	// Alone has the member forget all the others.
	Alone bool
	// Listener brings the others' connections, which it has authenticated.
	Listener net.Listener
	// Its own go to ServerName, and take their certificates from these files.
	ServerName, AuthorityFile, KeyPairFile string
}

// A Member is an etcd inside this process. It has no port for clients, so
// nothing can reach the journal except through a server.
type Member struct {
	Client *clientv3.Client

	etcd    *embed.Etcd
	peers   *http.Server
	running sync.WaitGroup
}

// Start opens or makes a member. That takes requests once most are running.
func Start(c MemberConfig) (*Member, error) {
	cfg := embed.NewConfig()
	cfg.Name, cfg.Dir, cfg.ForceNewCluster = c.Addr, c.Dir, c.Alone
	cfg.AdvertisePeerUrls = []url.URL{{Scheme: "https", Host: c.Addr}}
	cfg.ListenPeerUrls, cfg.ListenClientUrls, cfg.AdvertiseClientUrls = nil, nil, nil
	cfg.PeerTLSInfo = transport.TLSInfo{CertFile: c.KeyPairFile, KeyFile: c.KeyPairFile, TrustedCAFile: c.AuthorityFile, ServerName: c.ServerName}
	// A cluster that is made anew at the same address must not pass for the old.
	cfg.InitialCluster, cfg.InitialClusterToken = c.Addr+"="+peerURL(c.Addr), rand.Text()
	if len(c.Peers) > 0 {
		var members []string
		for _, addr := range c.Peers {
			members = append(members, addr+"="+peerURL(addr))
		}
		cfg.InitialCluster, cfg.ClusterState = strings.Join(members, ","), embed.ClusterStateFlagExisting
	}
	// Members join as learners, which is always safe, and the leader checks removals.
	cfg.StrictReconfigCheck, cfg.MaxLearners = false, maxLearners
	// Raft keeps the latter number of entries in memory. It is the greater so that
	// a restart, which replays the former, drops none that raft has yet to pass.
	cfg.SnapshotCount, cfg.SnapshotCatchUpEntries = 600, 800
	_, err := os.Stat(c.Dir)
	first := errors.Is(err, fs.ErrNotExist) && c.Peers == nil

	logs := zap.NewProductionConfig()
	logs.Level.SetLevel(zap.DPanicLevel) // its errors reach us as errors
	logger, err := logs.Build()
	if err != nil {
		return nil, err
	}
	cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(logger)

	etcd, err := embed.StartEtcd(cfg)
	if err != nil {
		return nil, fmt.Errorf("start etcd in %s: %w", c.Dir, err)
	}
	m := &Member{Client: v3client.New(etcd.Server), etcd: etcd, peers: &http.Server{
		Handler: etcdhttp.NewPeerHandler(logger, etcd.Server), ReadHeaderTimeout: time.Minute, ErrorLog: log.New(io.Discard, "", 0),
	}}
	m.running.Go(func() { _ = m.peers.Serve(c.Listener) }) // until it is closed
	if first {
		m.running.Go(m.hurry)
	}
	return m, nil
}

func peerURL(addr string) string { return "https://" + addr }

// hurry spares a new cluster's member the wait for an election that only it can
// win. It is not for a restart: raft panics if it campaigns amid the replay.
func (m *Member) hurry() {
	s, id := m.etcd.Server, m.ID()
	for s.Lead() == 0 {
		_ = s.Process(context.Background(), &raftpb.Message{Type: raftpb.MsgTimeoutNow.Enum(), From: &id, To: &id}) // fails only once stopped
		select {
		case <-time.After(5 * time.Millisecond):
		case <-s.StoppingNotify():
			return
		}
	}
}

// ID returns the member's id.
func (m *Member) ID() uint64 { return uint64(m.etcd.Server.MemberID()) }

// Stopped is closed if the member stops by itself, as one does that is removed.
func (m *Member) Stopped() <-chan struct{} { return m.etcd.Server.StopNotify() }

// Close stops the member.
func (m *Member) Close() error {
	err := m.Client.Close()
	impatience := time.AfterFunc(handOver, m.etcd.Server.HardStop)
	m.etcd.Close()
	impatience.Stop()
	_ = m.peers.Close() // its listener may be closed already
	m.running.Wait()
	if errors.Is(err, context.Canceled) { // how a client without a connection reports success
		return nil
	}
	return err
}
