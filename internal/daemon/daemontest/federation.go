package daemontest

import (
	"cmp"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// timeout is short, so that tests soon see a member taken over, but long for a starved machine.
const timeout = 4 * time.Second

// A Federation is local clusters behind a router. It is stopped when its test ends.
type Federation struct {
	Subclusters map[string]*Cluster // whose clients see only their own
	Router      *Router
	Client      *client.Client    // the admin's, through Router
	Mounts      wire.MountsClient // likewise

	t testing.TB
}

// Federate starts the subcluster main and the others that are named, each with so many
// nodes. Those of the subcluster east are east-1, east-2 and so on.
func Federate(t testing.TB, nodes int, others ...string) *Federation {
	t.Helper()
	f := &Federation{Subclusters: map[string]*Cluster{}, t: t}
	cfg := daemon.ServerConfig{Timeout: timeout}
	for _, name := range append([]string{mount.Main}, others...) {
		cfg.Subcluster = name
		c := Start(t, 0, cfg)
		for i := 1; i <= nodes; i++ {
			c.Add(daemon.AgentConfig{Name: fmt.Sprint(name, "-", i)})
		}
		f.Subclusters[name] = c
		cfg.Join = f.Subclusters[mount.Main].JoinFile()
	}
	f.Router = f.AddRouter()
	f.Client, f.Mounts = f.Router.Dial(), wire.NewMountsClient(f.Router.Conn())
	return f
}

// A Router is one of a Federation's.
type Router struct {
	f       *Federation
	cfg     daemon.RouterConfig
	stop    func() error
	stepped atomic.Pointer[func(*record.Operation)]
}

// AddRouter starts another router.
func (f *Federation) AddRouter() *Router { return f.AddGateway(daemon.HDFSConfig{}) }

// AddGateway starts another router, which also serves Hadoop's clients.
func (f *Federation) AddGateway(hdfs daemon.HDFSConfig) *Router {
	f.t.Helper()
	r := &Router{f: f, cfg: daemon.RouterConfig{
		Dir: f.t.TempDir(), Listen: "127.0.0.1:0", Join: f.Subclusters[mount.Main].JoinFile(), Timeout: timeout, HDFS: hdfs,
		Log: slog.New(slog.NewTextHandler(f.t.Output(), nil)),
	}}
	r.cfg.Stepped = func(op *record.Operation) {
		if fn := r.stepped.Load(); fn != nil {
			(*fn)(op)
		}
	}
	r.Start()
	f.t.Cleanup(r.Stop)
	return r
}

// OnStep has fn called, and waited for, whenever a move of the router's has come to a step.
func (r *Router) OnStep(fn func(*record.Operation)) { r.stepped.Store(&fn) }

// Start starts a router that has been stopped, where it was.
func (r *Router) Start() {
	r.f.t.Helper()
	var err error
	r.cfg.Listen, r.stop, err = daemon.StartRouter(r.f.t.Context(), r.cfg)
	r.f.Must(err)
}

// Stop stops the router, if it is running.
func (r *Router) Stop() { r.f.Must(r.stop()) }

// Admin returns the path of the admin's credential file.
func (r *Router) Admin() string { return filepath.Join(r.cfg.Dir, daemon.AdminFile) }

// Dial returns another client for the admin.
func (r *Router) Dial(opts ...client.Option) *client.Client {
	r.f.t.Helper()
	c, err := client.Dial(r.Admin(), opts...)
	r.f.Must(err)
	r.f.t.Cleanup(func() { _ = c.Close() }) // the test may have closed it
	return c
}

// Conn returns a connection of the admin's for any service.
func (r *Router) Conn() *rpc.Leader {
	r.f.t.Helper()
	cred, err := auth.Load(r.Admin())
	r.f.Must(err)
	conn, err := rpc.DialLeader(cred, time.Minute)
	r.f.Must(err)
	r.f.t.Cleanup(func() { _ = conn.Close() }) // fails only if closed
	return conn
}

// For returns the federation as a subtest is to use it.
func (f Federation) For(t testing.TB) *Federation {
	f.t = t
	return &f
}

// Must fails the test if err is not nil.
func (f *Federation) Must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// Mount keeps a folder in a subcluster, or spreads it over several.
func (f *Federation) Mount(path string, subclusters ...string) {
	f.t.Helper()
	_, err := f.Mounts.Add(f.t.Context(), &wire.Mount{Path: path, Subclusters: subclusters})
	f.Must(err)
}

// Move moves a folder, and returns the move once it is done or undone.
func (f *Federation) Move(path, subcluster string) *wire.Migration {
	f.t.Helper()
	m, err := f.Mounts.Move(f.t.Context(), &wire.MoveRequest{Path: path, Subcluster: subcluster})
	f.Must(err)
	return f.AwaitMove(m.Id)
}

// AwaitMove returns a move once it is done or undone.
func (f *Federation) AwaitMove(id uint64) (m *wire.Migration) {
	f.t.Helper()
	Eventually(f.t, func() error {
		list, err := f.Mounts.Migrations(f.t.Context(), &wire.Empty{})
		for _, m = range list.GetMigrations() {
			if m.Id == id && m.Finished != 0 {
				return nil
			}
		}
		return cmp.Or(err, fmt.Errorf("the move has not ended: %v", list))
	})
	return m
}
