package repair

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

// longestHibernation bounds how long blocks go short of a copy unrepaired.
const longestHibernation = 24 * time.Hour

// Holdings returns how many copies a node has.
func (r *Repairer) Holdings(node uint64) (n int64, err error) {
	err = r.journal.View(func(v *journal.View) error {
		for range blockmap.HeldBy(v, node) {
			n++
		}
		return nil
	})
	return n, err
}

// Hibernate lets a node be away for d without its blocks being rebuilt, unless
// some could not be read meanwhile.
func (r *Repairer) Hibernate(ctx context.Context, name string, d time.Duration) error {
	if d <= 0 || d > longestHibernation {
		return fault.Newf(fs.ErrInvalid, "a node can hibernate for up to %v; for longer, drain it", longestHibernation)
	}
	r.hibernating.Lock()
	defer r.hibernating.Unlock()
	n := r.cluster().Named(name)
	if n == nil {
		return fault.Newf(fs.ErrNotExist, "node %q is dead or unknown; see `fallow nodes ls`", name)
	}
	// The order comes first, so that no block arrives behind the check.
	orders := n.Orders
	orders.HibernatesUntil = time.Now().Add(d)
	if err := r.nodes.Order(ctx, name, orders); err != nil {
		return err
	}
	var needed int
	cluster := r.cluster()
	err := r.journal.View(func(v *journal.View) error {
		for id := range blockmap.HeldBy(v, n.ID) {
			// A block that is lost already is no reason to keep a node awake.
			if parts := blockmap.Parts(v, id, blockmap.Get(v, id)); !beyondHope(cluster, parts) && !suffice(cluster, parts) {
				needed++
			}
		}
		return nil
	})
	if err == nil && needed > 0 {
		err = fault.Newf(fs.ErrInvalid, "without %s, %d of its blocks could not be read; drain it instead, or wait for the nodes that are away", name, needed)
	}
	if err != nil {
		err = errors.Join(err, r.nodes.Order(context.WithoutCancel(ctx), name, n.Orders))
	}
	return err
}

func awake(n *inventory.Node) bool { return n.State == inventory.Live && !n.Hibernating() }

// beyondHope reports whether a block lacks too much to be read, even with its
// damaged copies, which still give their sound chunks.
func beyondHope(cluster *topology.Map, parts []*record.Block) bool {
	have := 0
	for _, b := range parts {
		if len(cluster.Names(blockmap.Holders(b))) > 0 {
			have++
		}
	}
	return have < max(parts[0].Scheme().Data, 1)
}

// suffice reports whether the nodes that are awake can supply a block, with those to
// which its first segment is on its way.
func suffice(cluster *topology.Map, parts []*record.Block) bool {
	have := 0
	for _, b := range parts {
		nodes := b.GetNodes()
		if b.GetLength() == 0 {
			nodes = b.GetPending().GetNodes()
		}
		if slices.ContainsFunc(cluster.Names(nodes), func(name string) bool { return awake(cluster.Named(name)) }) {
			have++
		}
	}
	return have >= max(parts[0].Scheme().Data, 1)
}
