package etcdlog

import (
	"context"
	"errors"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.uber.org/zap"
)

// Embedded is an etcd of one member inside this process. It opens no port, so
// nothing can reach the journal except through the server.
type Embedded struct {
	Client *clientv3.Client
	etcd   *embed.Etcd
}

// Start opens or makes the etcd in dir, and waits until it takes requests.
func Start(ctx context.Context, dir string) (*Embedded, error) {
	cfg := embed.NewConfig()
	cfg.Name = "fallow"
	cfg.Dir = dir
	cfg.InitialCluster = cfg.InitialClusterFromName(cfg.Name)
	cfg.ListenPeerUrls, cfg.ListenClientUrls, cfg.AdvertiseClientUrls = nil, nil, nil
	// A lone member elects itself after one timeout, and has no peer to miss.
	cfg.TickMs, cfg.ElectionMs = 20, 100
	// Raft keeps this many entries in memory.
	cfg.SnapshotCount, cfg.SnapshotCatchUpEntries = 1000, 100

	logs := zap.NewProductionConfig()
	logs.Level.SetLevel(zap.DPanicLevel) // its errors reach us as errors
	logger, err := logs.Build()
	if err != nil {
		return nil, err
	}
	cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(logger)

	etcd, err := embed.StartEtcd(cfg)
	if err != nil {
		return nil, fmt.Errorf("start etcd in %s: %w", dir, err)
	}
	select {
	case <-etcd.Server.ReadyNotify():
		return &Embedded{Client: v3client.New(etcd.Server), etcd: etcd}, nil
	case <-etcd.Server.StopNotify():
		err = fmt.Errorf("etcd in %s stopped while starting", dir)
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	etcd.Close()
	return nil, err
}

// Close stops the etcd.
func (e *Embedded) Close() error {
	err := e.Client.Close()
	e.etcd.Close()
	if errors.Is(err, context.Canceled) { // how a client without a connection reports success
		return nil
	}
	return err
}
