// Package census owns which subcluster of a federation each node belongs to. It assigns racks
// to subclusters, keeps a node's name to one of them at a time, and has a subcluster forget
// the nodes that have gone to another.
package census

import (
	"context"
	"io/fs"
	"log/slog"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/directory"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/placement/ring"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// syncTimeout is short: an old table is better for a node than no answer.
const syncTimeout = time.Second

// A Census serves one term of one subcluster.
type Census struct {
	Session   *federation.Session
	Nodes     *inventory.Inventory
	Directory *directory.Directory
	Forgot    func() // is called when a node has been, which may have added a reimage
	Log       *slog.Logger
}

// Ring returns the assignment of racks to subclusters. Those that are down keep their racks.
func (c *Census) Ring() *ring.Ring { return ring.New(c.Session.Table().Names()) }

// Assign returns the subcluster that has been chosen for a node, or else that of its rack.
func (c *Census) Assign(ctx context.Context, req *wire.AssignRequest) (*wire.Assignment, error) {
	if c.Session.Table().Version > 0 {
		ctx, cancel := context.WithTimeout(ctx, syncTimeout)
		defer cancel()
		_ = c.Session.Sync(ctx) // see syncTimeout
	}
	name := req.Subcluster
	if name == "" {
		name = c.Ring().Owner(req.Rack)
	}
	sub, err := c.Session.Table().Subcluster(name)
	if err != nil {
		return nil, err
	}
	return &wire.Assignment{Subcluster: name, Servers: sub.Servers}, nil
}

// Seek returns those of the named nodes that this subcluster knows.
func (c *Census) Seek(names []string) *wire.Sightings {
	found := new(wire.Sightings)
	for _, name := range names {
		if n, ok := c.Nodes.Node(name); ok {
			found.Nodes = append(found.Nodes, &wire.Sighting{
				Name: name, Subcluster: c.Session.Subcluster, Live: n.State == inventory.Live, Addr: n.Addr, Disk: n.Disk,
			})
		}
	}
	return found
}

// Find looks for nodes in all subclusters but the session's own. The error is that of one
// that could not be asked, and may go with what the others have said.
func Find(ctx context.Context, s *federation.Session, names ...string) (found []*wire.Sighting, err error) {
	others := slices.DeleteFunc(s.Table().Names(), func(name string) bool { return name == s.Subcluster })
	replies, errs := federation.Each(others, func(name string) (*wire.Sightings, error) {
		ctx, cancel := Brief(ctx, s, name)
		defer cancel()
		return wire.NewFleetClient(s.Conn(name)).Seek(ctx, &wire.NodeNames{Names: names})
	})
	for i, reply := range replies {
		if found = append(found, reply.GetNodes()...); errs[i] != nil {
			err = errs[i]
		}
	}
	return found, err
}

// Brief is Session.Bounded, but gives only a moment to a subcluster that sends no heartbeats.
// That one may have just started, or may only be out of touch with etcd.
func Brief(ctx context.Context, s *federation.Session, subcluster string) (context.Context, context.CancelFunc) {
	if s.Leader(subcluster) != nil {
		return s.Bounded(ctx, subcluster)
	}
	return context.WithTimeoutCause(ctx, time.Second, fault.Newf(fault.ErrUnavailable, "it sends no heartbeats"))
}

// CheckFree refuses a name under which a node is live in another subcluster that is up.
func (c *Census) CheckFree(ctx context.Context, name string) error {
	found, _ := Find(ctx, c.Session, name) // one that is down must not keep nodes out of this
	for _, n := range found {
		if n.Live {
			return fault.Newf(fs.ErrExist, "a node named %q is already connected, at %s in the subcluster %s; give each agent its own --name", name, n.Addr, n.Subcluster)
		}
	}
	return nil
}

// Run forgets the nodes that are away from here and live elsewhere, until ctx ends. It has
// to look for them, since one that has been reimaged does not know where it was.
func (c *Census) Run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(c.Session.Timeout / 4):
		}
		if len(c.Session.Table().Subclusters) == 1 || c.Nodes.Settling() {
			continue
		}
		if err := c.forgetLeavers(ctx); err != nil && ctx.Err() == nil {
			return err
		}
	}
}

func (c *Census) forgetLeavers(ctx context.Context) error {
	var away []string
	for _, n := range c.Nodes.Nodes() {
		if n.State != inventory.Live {
			away = append(away, n.Name)
		}
	}
	if len(away) == 0 {
		return nil
	}
	found, _ := Find(ctx, c.Session, away...) // the others are asked again next time
	for _, n := range found {
		if !n.Live {
			continue
		}
		err := c.Nodes.Forget(ctx, n.Name, n.Disk, func(tx *journal.Tx) {
			c.Directory.Retire(tx, n.Name)
			tx.OnCommit(func() {
				c.Log.Info("a node has gone to another subcluster", "node", n.Name, "subcluster", n.Subcluster)
				c.Forgot()
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
