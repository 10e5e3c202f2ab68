package daemon

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/overview"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/mover"
	"github.com/fallow/fallow/internal/wire"
)

// RouterConfig says how to run a router.
type RouterConfig struct {
	Dir, Listen string
	Advertise   string        // the address in credential files, if not that of Listen
	Join        string        // a server.join file, needed for the first start
	Timeout     time.Duration // see federation.Config
	Access      AccessConfig
	HDFS        HDFSConfig
	Log         *slog.Logger
	// Ready, if set, is called with the router's address once it serves.
	Ready func(addr string)
	// Stepped is mover.Mover's.
	Stepped func(*record.Operation)
}

// routerTerm is every router's, so that a client stays with the first that answers it.
const routerTerm = 1

type routing struct {
	RouterConfig
	issuer
	session  *federation.Session
	signpost rpc.Signpost
	renewals renewals
}

// RunRouter runs a router until ctx ends.
func RunRouter(ctx context.Context, cfg RouterConfig) (err error) {
	r := &routing{RouterConfig: cfg, issuer: issuer{life: cfg.Access.life(), log: cfg.Log, holders: []auth.Identity{auth.Admin}}}
	if r.dir, err = openFolder(cfg.Dir, "router"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.dir.close()) }()
	l, err := listen(ctx, "--listen", cfg.Listen, serverPort)
	if err != nil {
		return err
	}
	defer func() { _ = l.Close() }()
	if r.Advertise, err = advertised(cfg.Advertise, l.Addr()); err != nil {
		return err
	}
	known, err := r.join(ctx)
	if err != nil {
		return unlessEnded(ctx, err)
	}
	cred, err := r.authority.Issue(auth.Identity{Role: auth.Server, Name: "router"})
	if err != nil {
		return err
	}
	r.session = federation.NewSession(federation.Config{
		Credential: cred, Addr: r.Advertise, Timeout: cfg.Timeout, Table: known, Main: serversIn(cfg.Join), Log: cfg.Log,
	})
	defer r.session.Close()

	r.signpost.Say(&wire.Whereabouts{Trouble: "is starting"})
	calls, door := r.signpost.Leader(cred, routerTerm, r.gate), rpc.NewListener(l.Addr())
	r.register(calls)
	// The session ends last: others stop waiting for a router that has left.
	attending, leave := context.WithCancel(context.WithoutCancel(ctx))
	parts, running := errgroup.WithContext(ctx)
	parts.Go(func() error { return r.session.Run(attending) })
	parts.Go(func() error { return calls.Serve(door) })
	parts.Go(func() error { return r.announce(running) })
	parts.Go(func() error { return r.keepCredentials(running) })
	parts.Go(func() error { return (&mover.Mover{Session: r.session, Stepped: cfg.Stepped}).Run(running) })
	parts.Go(func() error { return mountsService(r.session).KeepSchedule(running) })
	if cfg.HDFS.Listen != "" {
		parts.Go(func() error { return r.serveHDFS(running) })
	}
	parts.Go(func() error {
		defer leave()
		defer calls.Stop()
		accept(running, l, door.Hand)
		return nil
	})
	return unlessEnded(ctx, parts.Wait())
}

// gate leaves it to the subclusters to say what a user may do.
func (r *routing) gate(ctx context.Context, caller auth.Identity, method string) (context.Context, error) {
	if caller.Role != auth.User || rpc.Relayed(ctx) != nil {
		return nil, rpc.Refuse(caller, method)
	} else if err := r.inTouch(); err != nil {
		return nil, err
	}
	return ctx, r.renewals.check(ctx, caller)
}

func (r *routing) inTouch() error {
	if err := r.session.Check(); err != nil {
		return fault.Newf(fault.ErrUnavailable, "the router at %s %v", r.Advertise, err)
	}
	return nil
}

// routers returns the addresses of all, and of the others that have fallen silent.
func (r *routing) routers() (all, silent []string) {
	for _, m := range r.session.Routers() {
		if all = append(all, m.Addr); m.Addr != r.Advertise && r.session.Silent(m) {
			silent = append(silent, m.Addr)
		}
	}
	return all, silent
}

// announce keeps the signpost, and the addresses in the data folder, up to date.
func (r *routing) announce(ctx context.Context) error {
	ready := sync.OnceFunc(func() {
		if r.Log.Info("router is ready", "addr", r.Advertise, "cluster", r.authority.Cluster()); r.Ready != nil {
			r.Ready(r.Advertise)
		}
	})
	for said, saved := new(wire.Whereabouts), uint64(0); ctx.Err() == nil; {
		news, says := r.session.News(), new(wire.Whereabouts)
		says.Servers, says.Silent = r.routers()
		if err := r.session.Check(); err != nil {
			says.Trouble = err.Error()
		}
		if says.Trouble != "" && said.Trouble == "" && len(said.Servers) > 0 {
			r.Log.Error("refusing all requests until the router is back in touch", "timeout", r.session.Timeout)
		}
		r.signpost.Say(says)
		if says.Trouble == "" && len(says.Servers) > 0 {
			if !slices.Equal(says.Servers, said.Servers) || said.Trouble != "" {
				if err := r.writeEditions(says.Servers, r.editions(ctx)); err != nil {
					return err
				}
			}
			ready()
		}
		if t := r.session.Table(); t.Version != saved {
			saved = t.Version
			r.remember(t)
		}
		said = says
		select {
		case <-news:
		case <-time.After(r.session.Timeout / 10):
		case <-ctx.Done():
		}
	}
	return nil
}

// editions returns those of the credential files, if a subcluster is there to say.
func (r *routing) editions(ctx context.Context) *wire.Editions {
	ctx, cancel := r.session.Bounded(ctx, mount.Main)
	defer cancel()
	editions, _ := wire.NewAccessClient(r.session.Conn(r.session.Any())).AwaitEditions(ctx, &wire.Editions{Files: map[string]uint64{"": 0}}) // keepCredentials will catch up
	return editions
}

// keepCredentials is a server's, for a router.
func (r *routing) keepCredentials(ctx context.Context) error {
	for known, wait := new(wire.Editions), new(backoff.Backoff); wait.Wait(ctx); {
		editions, err := wire.NewAccessClient(r.session.Conn(r.session.Any())).AwaitEditions(ctx, known)
		if all, _ := r.routers(); err == nil && len(all) > 0 {
			known, wait = editions, new(backoff.Backoff)
			r.follow(all, known)
		}
	}
	return nil
}

// routerAccess serves the calls that a router cannot just pass on.
type routerAccess struct {
	wire.UnimplementedAccessServer
	*routing
}

func (a routerAccess) Renew(ctx context.Context, _ *wire.Empty) (*wire.EnrollResponse, error) {
	return a.renewals.relay(ctx, a.session.Relay(mount.Main))
}

func (a routerAccess) Audit(req *wire.AuditRequest, stream wire.Access_AuditServer) error {
	return overview.Audit(a.session, req, stream)
}

func (a routerAccess) Rotate(ctx context.Context, req *wire.RotateRequest) (*wire.Empty, error) {
	defer a.followRotation(ctx)
	return wire.NewAccessClient(a.session.Relay(mount.Main)).Rotate(ctx, req)
}

func (a routerAccess) RevokeUser(ctx context.Context, req *wire.RevokeUserRequest) (*wire.Empty, error) {
	if req.Name == auth.Admin.Name {
		defer a.followRotation(ctx)
	}
	return wire.NewAccessClient(a.session.Relay(mount.Main)).RevokeUser(ctx, req)
}

// followRotation has the router's own file be new by the time that its caller hears.
func (r *routing) followRotation(ctx context.Context) {
	if all, _ := r.routers(); len(all) > 0 {
		r.follow(all, r.editions(ctx))
	}
}
