package daemon

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// identify returns the node's credential, enrolling the node if it has none, and
// fills in the names that cfg lacks.
func identify(ctx context.Context, cfg *AgentConfig, dir *folder, addr net.Addr) (*auth.Credential, error) {
	path := dir.path("node.conf")
	own, err := auth.Load(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if own != nil {
		if cfg.Name = cmp.Or(cfg.Name, own.Identity.Name); cfg.Name != own.Identity.Name {
			return nil, fmt.Errorf("%s is the data folder of node %q, not %q", dir.dir, own.Identity.Name, cfg.Name)
		}
	}
	if err := cfg.fillNames(addr); err != nil {
		return nil, err
	}

	switch join, err := loadJoin(ctx, cfg.Join, own != nil); {
	case err != nil:
		return nil, err
	case join == nil:
		return own, nil
	case own == nil:
		if own, err = enroll(ctx, cfg, join); err != nil {
			return nil, err
		}
		if err := atomicfile.Write(path, own.Marshal()); err != nil {
			return nil, err
		}
		return auth.Load(path) // so that it keeps its file up to date
	case own.Cluster() != join.Cluster():
		return nil, fmt.Errorf("%s holds blocks of cluster %s, but %s is for cluster %s; use another --data folder",
			dir.dir, own.Cluster(), cfg.Join, join.Cluster())
	default:
		// Either may know of servers that the other does not.
		if unknown := slices.DeleteFunc(slices.Clone(join.Servers()), func(addr string) bool { return slices.Contains(own.Servers(), addr) }); len(unknown) > 0 {
			_ = own.SetServers(slices.Concat(own.Servers(), unknown)) // a full disk must not stop the node
		}
		return own, nil
	}
}

// loadJoin returns nil if there is no join file and the node needs none.
func loadJoin(ctx context.Context, path string, enrolled bool) (*auth.Credential, error) {
	if path == "" && !enrolled {
		return nil, errors.New("a new node needs --join, with the agent.join file from a server's data folder")
	} else if path == "" {
		return nil, nil
	}
	if _, err := os.Stat(path); enrolled && errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return auth.LoadJoin(ctx, path, auth.AgentJoin, "an agent")
}

func enroll(ctx context.Context, cfg *AgentConfig, join *auth.Credential) (*auth.Credential, error) {
	key, err := auth.NewKey()
	if err != nil {
		return nil, err
	}
	leader, err := rpc.DialLeader(join, time.Minute)
	if err != nil {
		return nil, err
	}
	defer func() { _ = leader.Close() }()
	for {
		resp, err := wire.NewFleetClient(leader).Enroll(ctx, &wire.EnrollRequest{Name: cfg.Name, PublicKey: key.Public})
		if err == nil {
			return join.As(resp.Certificate, key.PEM)
		}
		if !errors.Is(err, fault.ErrUnavailable) || ctx.Err() != nil {
			return nil, fmt.Errorf("join the cluster: %w", err)
		}
		cfg.Log.Warn("waiting for a server", "error", err)
	}
}

// reenroll gives a node a new key and certificate in place of those that are refused.
func reenroll(ctx context.Context, cfg *AgentConfig, own *auth.Credential) error {
	join, err := loadJoin(ctx, cfg.Join, false)
	if err != nil {
		return err
	}
	if join.Cluster() != own.Cluster() {
		return fmt.Errorf("%s is for another cluster", cfg.Join)
	}
	// The join file may be old enough to name no server that is left.
	if join, err = own.As(join.PEM()); err != nil {
		return err
	}
	fresh, err := enroll(ctx, cfg, join)
	if err != nil {
		return err
	}
	if err := own.Replace(fresh); err != nil {
		cfg.Log.Warn("cannot store the node's new credential", "error", err)
	}
	return nil
}

// fillNames names the node on "web-12.example.com" web-12, and its tenant and
// environment web. Until told better, it takes each node for a rack.
func (cfg *AgentConfig) fillNames(addr net.Addr) error {
	host, err := os.Hostname()
	if err != nil {
		return err
	}
	host, _, _ = strings.Cut(host, ".")
	name := host
	if a := addr.(*net.TCPAddr); a.IP.IsLoopback() && !a.IP.Equal(net.IPv4(127, 0, 0, 1)) {
		name += "-" + a.IP.String() // one of several on this machine
	}
	cfg.Name = cmp.Or(cfg.Name, name)
	cfg.Tenant = cmp.Or(cfg.Tenant, strings.TrimRight(host, "0123456789-_"), host)
	cfg.Env = cmp.Or(cfg.Env, cfg.Tenant)
	cfg.Rack = cmp.Or(cfg.Rack, cfg.Name)
	return cmp.Or(auth.CheckName("node", cfg.Name), checkLabels(cfg.Tenant, cfg.Env, cfg.Rack))
}

// runtimeID tells an agent from the others on its machine.
func runtimeID(cred *auth.Credential, dir *folder) string {
	sum := sha256.Sum256([]byte(cred.Cluster() + dir.dir))
	return fmt.Sprintf("%x", sum[:8])
}
