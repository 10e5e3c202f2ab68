package etcdhost

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// Outside says how to reach an etcd that someone else runs.
type Outside struct {
	URLs []string `json:"urls"`
	// PEM files, for https.
	CA   string `json:"ca,omitempty"`
	Cert string `json:"cert,omitempty"`
	Key  string `json:"key,omitempty"`
}

// Check refuses settings that cannot work.
func (o Outside) Check() error {
	for _, raw := range o.URLs {
		switch u, err := url.Parse(raw); {
		case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "":
			return fmt.Errorf("%q is not the URL of an etcd, such as https://etcd-1.example.com:2379", raw)
		case u.Scheme == "http" && (o.CA != "" || o.Cert != ""):
			return fmt.Errorf("%s does not use the certificates that are given; did you mean https?", raw)
		}
	}
	if (o.Cert == "") != (o.Key == "") {
		return errors.New("a certificate for etcd and its key must be given together")
	}
	return nil
}

// Exposed returns a URL at which others on the network could read or change the
// journal, if there is one.
func (o Outside) Exposed() string {
	for _, raw := range o.URLs {
		u, _ := url.Parse(raw) // it has been checked
		if host := u.Hostname(); (u.Scheme == "http" || o.Cert == "") && host != "localhost" && !net.ParseIP(host).IsLoopback() {
			return raw
		}
	}
	return ""
}

// Dial returns a client, which connects in the background.
func (o Outside) Dial() (*clientv3.Client, error) {
	if err := o.Check(); err != nil {
		return nil, err
	}
	// 10 s is the least that gRPC allows between pings.
	cfg := clientv3.Config{Endpoints: o.URLs, Logger: zap.NewNop(), DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 2 * time.Second}
	cfg.DialOptions = []grpc.DialOption{grpc.WithNoProxy(), grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}, MinConnectTimeout: 5 * time.Second,
	})}
	if o.CA != "" || o.Cert != "" {
		var err error
		if cfg.TLS, err = (transport.TLSInfo{TrustedCAFile: o.CA, CertFile: o.Cert, KeyFile: o.Key}).ClientConfig(); err != nil {
			return nil, fmt.Errorf("certificates for etcd: %w", err)
		}
	}
	return clientv3.New(cfg)
}
