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

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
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

	join, err := loadJoin(ctx, cfg.Join, own != nil)
	if err != nil {
		return nil, err
	} else if own != nil && join != nil && own.Cluster() != join.Cluster() {
		return nil, fmt.Errorf("%s holds blocks of cluster %s, but %s is for cluster %s; use another --data folder",
			dir.dir, own.Cluster(), cfg.Join, join.Cluster())
	}
	held, err := survey(cfg, dir)
	if err != nil {
		return nil, err
	}
	cred, err := settle(ctx, cfg, held, own, join)
	if err != nil {
		return nil, err
	}
	if cred != own {
		if err := atomicfile.Write(path, cred.Marshal()); err != nil {
			return nil, err
		}
		return auth.Load(path) // so that it keeps its file up to date
	}
	// Either may know of servers that the other does not.
	if join != nil {
		if servers := addressesIn(own, join)[subclusterOf(own)]; len(servers) > len(own.Servers()) {
			_ = own.SetServers(servers) // a full disk must not stop the node
		}
	}
	return own, nil
}

// union returns a, and then what b has besides.
func union(a, b []string) []string {
	return slices.Concat(a, slices.DeleteFunc(slices.Clone(b), func(s string) bool { return slices.Contains(a, s) }))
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

// enrollOnce returns a new credential, which points at the assignment's servers.
func enrollOnce(ctx context.Context, cfg *AgentConfig, join *auth.Credential, to *wire.Assignment) (*auth.Credential, error) {
	key, err := auth.NewKey()
	if err != nil {
		return nil, err
	}
	if join, err = join.At(to.Servers); err != nil {
		return nil, err
	}
	var resp *wire.EnrollResponse
	if err := withFleet(join, to.Subcluster, func(fleet wire.FleetClient) (err error) {
		resp, err = fleet.Enroll(ctx, &wire.EnrollRequest{Name: cfg.Name, PublicKey: key.Public})
		return err
	}); err != nil {
		return nil, err
	}
	return join.As(resp.Certificate, key.PEM)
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
	fresh, err := enrollOnce(ctx, cfg, join, &wire.Assignment{Subcluster: subclusterOf(own), Servers: own.Servers()})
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
