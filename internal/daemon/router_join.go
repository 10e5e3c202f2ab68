package daemon

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// A router's data folder only spares it a join file. It may be emptied at any time.
const (
	routerAuthorityFile = "authority.pem"
	routerFile          = "router.json"
	routerFormat        = 1
)

// A routerMemory is where a router has last known the subclusters to be.
type routerMemory struct {
	Format      int                 `json:"format"`
	Subclusters map[string][]string `json:"subclusters"`
}

// join gets the router the authority, and returns a table that has only addresses.
func (r *routing) join(ctx context.Context) (*mount.Table, error) {
	var memory routerMemory
	text, _ := os.ReadFile(r.dir.path(routerFile))
	pem, err := os.ReadFile(r.dir.path(routerAuthorityFile))
	if err = cmp.Or(err, json.Unmarshal(text, &memory)); err == nil {
		r.authority, err = auth.ParseAuthority(pem)
	}
	if err != nil {
		return r.joinAnew(ctx)
	}
	if join, err := auth.Load(r.Join); r.Join != "" && err == nil && join.Cluster() != r.authority.Cluster() {
		return nil, fmt.Errorf("%s belongs to cluster %s, but %s is for cluster %s; use another --data folder", r.dir.dir, r.authority.Cluster(), r.Join, join.Cluster())
	}
	return addressBook(memory.Subclusters), nil
}

func addressBook(servers map[string][]string) *mount.Table {
	f := &record.Federation{Subclusters: []*record.Subcluster{{Name: mount.Main, Servers: servers[mount.Main]}}}
	for name, addrs := range servers {
		if name != mount.Main {
			f.Subclusters = append(f.Subclusters, &record.Subcluster{Name: name, Servers: addrs})
		}
	}
	return mount.New(f)
}

func (r *routing) joinAnew(ctx context.Context) (*mount.Table, error) {
	if r.Join == "" {
		return nil, fmt.Errorf("a new router needs --join, with the %s file from a server's data folder", ServerJoinFile)
	}
	cred, err := auth.LoadJoin(ctx, r.Join, auth.ServerJoin, "a router")
	if err != nil {
		return nil, err
	}
	leader, err := rpc.DialLeader(cred, time.Minute)
	if err != nil {
		return nil, err
	}
	defer func() { _ = leader.Close() }()
	resp, err := wire.NewServersClient(leader).Join(ctx, &wire.JoinRequest{Addr: r.Advertise, Router: true})
	for wait := backoff.For(time.Minute); errors.Is(err, fault.ErrUnavailable) && wait.Wait(ctx); {
		resp, err = wire.NewServersClient(leader).Join(ctx, &wire.JoinRequest{Addr: r.Advertise, Router: true})
	}
	if err != nil {
		return nil, fmt.Errorf("join the cluster: %w", err)
	}
	if r.authority, err = auth.ParseAuthority(resp.Authority); err != nil {
		return nil, err
	}
	return addressBook(map[string][]string{mount.Main: resp.Main}), atomicfile.Write(r.dir.path(routerAuthorityFile), resp.Authority)
}

// remember notes where a table has the subclusters, if that is news.
func (r *routing) remember(t *mount.Table) {
	memory := routerMemory{routerFormat, map[string][]string{}}
	for _, s := range t.Subclusters {
		memory.Subclusters[s.Name] = s.Servers
	}
	text, _ := json.MarshalIndent(memory, "", "  ") // strings and a number always encode
	if old, _ := os.ReadFile(r.dir.path(routerFile)); bytes.Equal(old, text) {
		return
	}
	if err := atomicfile.Write(r.dir.path(routerFile), text); err != nil {
		r.Log.Warn("cannot note where the subclusters are; the next start may need --join", "error", err)
	}
}
