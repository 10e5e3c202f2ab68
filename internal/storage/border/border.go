// Package border is a subcluster's side of the federation. It applies each mount table to the
// namespace, which is how operations take effect, and answers the routers' and the other
// leaders' calls about those.
package border

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

// reportEvery is how often a leader looks whether what the table says of it is still true.
const reportEvery = 10 * time.Second

// Config is what a Border works with.
type Config struct {
	Journal *journal.Journal
	Mounts  *mount.Mirror
	Files   *meta.Manager
	Cluster func() *topology.Map
	// Servers returns the addresses of the subcluster's, and a channel that is closed when
	// they may have changed.
	Servers func() ([]string, <-chan struct{})
	// Copy starts a job for ctx's call whose tasks copy pieces of files into a folder.
	Copy func(ctx context.Context, name, folder string, tasks []*record.Split) (*wire.JobRef, error)
	// CopyNow does the work of such tasks without a job.
	CopyNow func(ctx context.Context, folder string, tasks []*record.Split) error
	// Publish makes the subcluster's portion of a job's changes, which can no longer fail.
	Publish func(*journal.Tx, *record.Operation)
}

// A Border serves one term.
type Border struct {
	wire.UnimplementedSubclusterServer
	Config
	// Session must be set, with Apply as its own, before any other method is called.
	Session *federation.Session
}

// Run keeps the table true to the subcluster's servers and folders until ctx ends.
func (b *Border) Run(ctx context.Context) error {
	var reported []string
	for version, at := uint64(0), time.Now(); ctx.Err() == nil; {
		news := b.Session.News()
		servers, changed := b.Servers()
		t := b.Session.Table()
		if t.Version > 0 && (t.Version != version || !slices.Equal(servers, reported) || time.Since(at) > reportEvery) {
			// The session complains of a store that is out of reach.
			if _, err := b.report(ctx); err == nil {
				version, reported, at = t.Version, servers, time.Now()
			} else {
				news = nil
			}
		}
		select {
		case <-news:
		case <-changed:
		case <-ctx.Done():
		}
	}
	return nil
}

// Enter puts the subcluster in the table, and so makes that if there is none.
func (b *Border) Enter(ctx context.Context, d *mount.Draft) error {
	self := b.Mounts.Self()
	own, err := d.Subcluster(self)
	if err != nil {
		return err
	}
	if servers, _ := b.Servers(); len(servers) > 0 {
		own.Servers, own.Started = servers, true
	}
	return b.Journal.View(func(v *journal.View) error {
		if b.Mounts.At(v).Version != d.Old.Version {
			return nil // so the edit will be made again
		}
		for p := range d.Ways {
			if d.Old.Home(p) != self {
				continue
			} else if e, err := namespace.Lookup(v, auth.Admin, p); err == nil {
				d.Ways[p] = wayOf(e)
			}
		}
		return context.Cause(ctx)
	})
}

func (b *Border) report(ctx context.Context) (*mount.Table, error) {
	// Mostly nothing has changed, which is no reason to ask etcd.
	d := b.Session.Table().Draft(time.Now())
	if err := b.Enter(ctx, d); err != nil {
		return nil, err
	} else if t, err := d.Table(); err == nil && t == d.Old {
		return t, nil
	}
	return b.Session.Edit(ctx, func(d *mount.Draft) error { return b.Enter(ctx, d) })
}

func wayOf(e namespace.Entry) *record.Inode {
	way := &record.Inode{Dir: e.Dir, Mode: e.Mode, Owner: e.Owner, Group: e.Group}
	if e.Dir {
		way.Coding = e.Coding
	}
	return way
}

// Spread gives the stand-ins for p, if there are any, the attributes that it now has. A
// subcluster that is down gets them before it takes another call from a router.
func (b *Border) Spread(ctx context.Context, p string) error {
	if t := b.Session.Table(); t.Ways[p] == nil || t.Home(p) != b.Mounts.Self() {
		return nil
	}
	t, err := b.report(ctx)
	if err != nil {
		return err
	}
	up := slices.DeleteFunc(t.Names(), func(name string) bool { return b.Session.Leader(name) == nil })
	_ = b.Session.Await(ctx, t.Version, up...) // see above
	return nil
}

// Await implements wire.SubclusterServer.
func (b *Border) Await(ctx context.Context, req *wire.TableVersion) (*wire.Empty, error) {
	_, err := b.Session.Reach(ctx, req.Version)
	return &wire.Empty{}, err
}

// Admit refuses a call that another server has sent to the wrong subcluster, or routed by
// a table that is out of date. If it is this one's that is, it catches up first.
func (b *Border) Admit(ctx context.Context) error {
	relay, self := rpc.Relayed(ctx), b.Mounts.Self()
	if relay != nil && relay.Subcluster != self {
		return fault.Newf(fault.ErrUnavailable, "a server of the subcluster %s has its address", self)
	} else if !relay.GetFederated() {
		return nil
	}
	t, err := b.Session.Reach(ctx, relay.Layout)
	if err == nil && t.Layout > relay.Layout {
		err = fault.Newf(fault.ErrElsewhere, "the call was routed by version %d of the mount table, and there is a later one", relay.Layout)
	}
	return err
}

// Recall implements wire.SubclusterServer.
func (b *Border) Recall(ctx context.Context, _ *wire.Empty) (*wire.Recollection, error) {
	memory := new(wire.Recollection)
	return memory, b.Journal.View(func(v *journal.View) (err error) {
		// Whatever its type, its fields are kept as unknown ones.
		if reply, ok := journal.Recall[wire.Empty](ctx, v); ok {
			memory.Reply, err = proto.MarshalOptions{}.MarshalAppend([]byte{}, reply)
		}
		return err
	})
}
