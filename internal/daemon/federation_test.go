package daemon_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement/ring"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/meter"
	"github.com/fallow/fallow/internal/wire"
)

// federate returns the sites of main and east, which have no nodes, and the admin at a router.
func federate(t *testing.T) (f *daemontest.Federation, main, east *site, router caller) {
	f = daemontest.Federate(t, 0, "east")
	siteOf := func(name string) *site {
		c := &site{Cluster: f.Subclusters[name], t: t, dir: filepath.Dir(f.Subclusters[name].Admin())}
		c.admin = c.as(c.load(auth.AdminFile))
		return c
	}
	main, east = siteOf("main"), siteOf("east")
	return f, main, east, main.over(f.Router.Conn())
}

// at returns a caller who uses cred at this site's server.
func (c *site) at(cred *auth.Credential) caller {
	return c.as(sure(cred.At(c.load(auth.AdminFile).Servers())))
}

func TestUsersAndSettingsAreTheSameEverywhere(t *testing.T) {
	t.Parallel()
	f, main, east, router := federate(t)
	ctx := t.Context()
	f.Mount("/user", "east")
	// A call waits only so long for the others, so on a starved machine they may be late.
	works := func(c caller) { daemontest.Eventually(t, func() error { return c.stat("/") }) }
	shutOut := func(c caller) {
		daemontest.Eventually(t, func() error {
			if err := c.stat("/"); !isUnauthenticated(err) {
				return fmt.Errorf("the credential is not refused (%w)", err)
			}
			return nil
		})
	}

	etl, web := east.at(east.add("etl")), east.at(main.add("web"))
	works(etl)
	works(web)
	if home := sure(f.Client.Stat(ctx, "/user/etl")); home.Owner() != "etl" {
		t.Errorf("the home belongs to %s", home.Owner())
	}
	east.ok(etl.Renew(ctx, &wire.Empty{}))
	east.ok(east.admin.cluster.SetQueue(ctx, &wire.QueueSettings{Name: "adhoc"}))
	east.ok(east.admin.files.SetTrash(ctx, &wire.SetTrashRequest{On: true}))
	daemontest.Eventually(t, func() error {
		if !sure(etl.files.ListTrash(ctx, &wire.ListTrashRequest{})).On {
			return errors.New("the trash is off")
		}
		return nil
	})
	job := sure(etl.submit("queue: adhoc\nstages: [{name: a, run: cat}]")) // which waits for a node
	east.refused(failure(router.cluster.RemoveQueue(ctx, &wire.QueueRef{Name: "adhoc"})), fault.ErrNotEmpty, "in the subcluster east")

	// While east is down, a user is replaced by another of that name, and main's term ends.
	east.Must(east.StopServer())
	if s := sure(router.cluster.Status(ctx, &wire.Empty{})); s.Writable || len(s.Absent) != 1 || s.Absent[0].Subcluster != "east" || len(s.Parts) != 1 {
		t.Errorf("with east down the status is %v", s)
	}
	main.ok(main.admin.RemoveUser(ctx, &wire.UserRef{Name: "etl"}))
	main.ok(main.admin.RemoveUser(ctx, &wire.UserRef{Name: "web"}))
	second := main.add("etl")
	main.Must(errors.Join(main.StopServer(), main.StartServer(ctx), east.StartServer(ctx)))
	shutOut(etl)
	shutOut(web)
	if job := east.admin.awaitEnd(job.Id); job.State != "cancelled" {
		t.Errorf("the removed user's job is %s", job.State)
	}

	// East starts and works without main.
	main.ok(main.admin.Rotate(ctx, &wire.RotateRequest{File: auth.AdminFile}))
	shutOut(east.admin)
	main.Must(errors.Join(main.StopServer(), east.StopServer(), east.StartServer(ctx)))
	works(east.at(second))
	works(east.as(east.load(auth.AdminFile)))
	shutOut(east.admin)
}

// startAgent returns once the node is live, or has failed.
func startAgent(t *testing.T, cfg daemon.AgentConfig) (stop func(), err error) {
	ctx, cancel := context.WithCancel(t.Context())
	ready, ended := make(chan struct{}), make(chan error, 1)
	cfg.Listen, cfg.Tenant, cfg.Space, cfg.RepairRate, cfg.NoTenant = "127.0.0.1:0", "web", 1<<30, daemon.DefaultRepairRate, true
	cfg.Capacity, cfg.Meter = tenancy.Resources{MilliCores: 4000, Memory: 8 << 30}, new(meter.Dial)
	cfg.Log, cfg.Ready = slog.New(slog.NewTextHandler(t.Output(), nil)), sync.OnceFunc(func() { close(ready) })
	go func() { ended <- daemon.RunAgent(ctx, cfg) }()
	select {
	case <-ready:
	case err := <-ended:
		cancel()
		return nil, err
	}
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop, nil
}

func TestNodeGoesWhereItsRackHashesUnlessItHoldsBlocks(t *testing.T) {
	t.Parallel()
	_, main, east, router := federate(t)
	ctx, rack := t.Context(), "r"
	for ring.New([]string{"main", "east"}).Owner(rack) != "east" {
		rack += "r"
	}
	cfg := daemon.AgentConfig{Name: "n", Rack: rack, Dir: t.TempDir(), Disks: []string{t.TempDir()}, Join: filepath.Join(main.dir, auth.AgentJoinFile)}
	in := func(subcluster string) daemon.AgentConfig {
		pinned := cfg
		pinned.Subcluster = subcluster
		return pinned
	}
	own := func() *auth.Credential { return sure(auth.Load(filepath.Join(cfg.Dir, "node.conf"))) }
	expect := func(subcluster, hashesTo string) {
		t.Helper()
		if nodes := sure(router.cluster.Nodes(ctx, &wire.Empty{})).Nodes; len(nodes) != 1 || nodes[0].Subcluster != subcluster || nodes[0].HashesTo != hashesTo {
			t.Fatalf("the nodes are %v; want one in %s", nodes, subcluster)
		}
	}

	stop := sure(startAgent(t, in("main")))
	expect("main", "east")
	main.put(main.Client, "/f", "data")
	east.refused(failure(east.at(own()).Renew(ctx, &wire.Empty{})), fs.ErrPermission, "is of the subcluster main")
	stop()
	if _, err := startAgent(t, in("east")); err == nil || !strings.Contains(err.Error(), "holds blocks of main") {
		t.Errorf("a node that holds blocks was told to move: %v", err)
	}
	stop = sure(startAgent(t, cfg))
	expect("main", "east")
	stop()

	main.Must(errors.Join(os.RemoveAll(cfg.Dir), os.RemoveAll(filepath.Join(cfg.Disks[0], "fallow-blocks"))))
	stop = sure(startAgent(t, cfg))
	expect("east", "")
	if servers := own().Servers(); len(servers) != 1 || servers[0] != east.load(auth.AdminFile).Servers()[0] {
		t.Errorf("the node's servers are %v", servers)
	}
	daemontest.Eventually(t, func() error {
		if nodes := sure(router.cluster.Nodes(rpc.WithScope(ctx, "main"), &wire.Empty{})).Nodes; len(nodes) > 0 {
			return fmt.Errorf("main still has %v", nodes)
		}
		return nil
	})
	main.ok(router.cluster.Order(ctx, &wire.OrderRequest{Node: "n", Drain: true}))
	if !sure(east.admin.cluster.Nodes(ctx, &wire.Empty{})).Nodes[0].Draining {
		t.Error("the order has not reached east")
	}
	stop()

	main.ok(east.admin.RevokeNode(ctx, &wire.NodeRef{Name: "n"}))
	main.refused(failure(startAgent(t, in("main"))), fs.ErrPermission, "has been revoked")

	// Main's join file leads to east while main is down.
	daemontest.Eventually(t, func() error {
		if len(main.load(auth.AgentJoinFile).Others()) == 0 {
			return errors.New("the join file names no other subcluster")
		}
		return nil
	})
	main.Must(main.StopServer())
	cfg.Name, cfg.Dir, cfg.Disks = "other", t.TempDir(), nil
	if sure(startAgent(t, cfg)); own().Identity.Subcluster != "east" {
		t.Errorf("the node has joined %q", own().Identity.Subcluster)
	}
}

// The time for which no server answers says nothing of whether a subcluster exists.
func TestNodeWaitsForASubclusterThatStartsWithIt(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("it has to outwait an agent")
	}
	t.Parallel()
	main := daemontest.Start(t, 0, daemon.ServerConfig{})
	join := filepath.Join(filepath.Dir(main.Admin()), auth.AgentJoinFile)
	main.Must(main.StopServer())
	start := func(subcluster string) <-chan error {
		started, dir := make(chan error, 1), t.TempDir()
		go func() {
			started <- failure(startAgent(t, daemon.AgentConfig{Name: subcluster, Dir: dir, Join: join, Subcluster: subcluster}))
		}()
		return started
	}
	east, west := start("east"), start("west")
	time.Sleep(7 * time.Second)
	main.Must(main.StartServer(t.Context()))
	time.Sleep(1500 * time.Millisecond) // in which both ask
	daemontest.Start(t, 0, daemon.ServerConfig{Join: main.JoinFile(), Subcluster: "east"})
	if east, west := <-east, <-west; east != nil || !errors.Is(west, fs.ErrNotExist) {
		t.Errorf("east's node has started with %v, and that of a subcluster that never came with %v", east, west)
	}
}

func TestRouterRefusesNewerFolder(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "router.json"), []byte(`{"format": 2}`), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := daemon.RunRouter(t.Context(), daemon.RouterConfig{Dir: dir, Listen: "127.0.0.1:0"}); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("got error %v", err)
	}
}
