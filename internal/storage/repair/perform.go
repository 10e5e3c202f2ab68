package repair

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

// stepTimeout is within the life of the tokens that a step uses.
const stepTimeout = 30 * time.Minute

var (
	// errNotNow is a step that found things changed since it was planned.
	errNotNow  = fault.Newf(fault.ErrUnavailable, "the node or the block is not ready")
	errCrowded = fault.Newf(fault.ErrBusy, "the node is taken up with other repairs")
)

// passing reports whether a step failed only for having come at a bad time.
func passing(err error) bool { return errors.Is(err, errNotNow) || errors.Is(err, fault.ErrBusy) }

// targetsFault reports whether a copy might have succeeded on another node.
func targetsFault(err error) bool {
	return errors.Is(err, errCrowded) || err != nil && !passing(err) && !errors.Is(err, fault.ErrLost)
}

// perform takes a step. One that succeeds changes the block's record, which
// queues the block again if it needs more.
func (r *Repairer) perform(ctx context.Context, cluster *topology.Map, first uint64, parts []*record.Block, s step) error {
	id, b := first+uint64(s.part), parts[s.part]
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	if s.copyTo != "" {
		req := &wire.FetchRequest{Replica: &wire.Replica{Block: id, Gen: b.Gen, Length: b.Length}}
		for _, c := range cluster.Copies(id, b) {
			if c.State != wire.Copy_SILENT {
				req.Sources = append(req.Sources, c.Peer)
			}
		}
		if b.Shard != nil {
			req.Shard = describeShard(cluster, first, parts, s.part)
		}
		return r.occupy(ctx, cluster.Named(s.copyTo).ID, func(target *steward) error { return r.copy(ctx, req, target) })
	}
	var keep []uint64
	for _, name := range s.keep {
		node := cluster.Named(name).ID
		keep = append(keep, node)
		if s.verify {
			if err := r.occupy(ctx, node, func(*steward) error { return r.Verify(ctx, name, id, b) }); err != nil {
				return fmt.Errorf("check the copy on %s: %w", name, err)
			}
		}
	}
	return r.journal.Update(ctx, func(tx *journal.Tx) error {
		now := blockmap.Get(tx.View, id)
		if now == nil {
			return nil
		}
		unchanged := now.Gen == b.Gen && now.Replicas == b.Replicas && now.Pending == nil &&
			slices.Equal(now.Nodes, b.Nodes) && slices.Equal(now.Damaged, b.Damaged)
		// A holder that has died or returned since calls for another plan.
		holders := blockmap.Holders(b)
		if !unchanged || !slices.Equal(r.cluster().Names(holders), cluster.Names(holders)) {
			return errNotNow
		}
		now.Nodes, now.Damaged = keep, nil
		blockmap.Put(tx, r, id, now)
		return nil
	})
}

// occupy runs do in one of a node's slots.
func (r *Repairer) occupy(ctx context.Context, node uint64, do func(*steward) error) error {
	s := r.steward(node)
	if s == nil {
		return errNotNow
	}
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
		return do(s)
	case <-time.After(slotWait):
		return errCrowded
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *Repairer) copy(ctx context.Context, req *wire.FetchRequest, target *steward) error {
	id := req.Replica.Block
	if !target.claim(id) {
		return errNotNow
	}
	defer target.unclaim(id)

	if _, err := target.replicas.Fetch(ctx, req); err != nil {
		if errors.Is(err, fault.ErrStale) {
			target.doubt() // it has a good copy that the record lacks
		}
		return err
	}
	return r.journal.Update(ctx, func(tx *journal.Tx) error {
		now := blockmap.Get(tx.View, id)
		if now.GetGen() != req.Replica.Gen { // removed or appended to meanwhile
			tx.OnCommit(func() { target.release(id) })
			return nil
		}
		to := target.session.ID
		now.Nodes, now.Damaged = with(now.Nodes, to), without(now.Damaged, to)
		blockmap.Put(tx, r, id, now)
		return nil
	})
}

// Verify has a node read and check its copy of a block. If that is bad or
// missing, the block is repaired.
func (r *Repairer) Verify(ctx context.Context, node string, id uint64, b *record.Block) error {
	session := r.nodes.Session(node)
	if session == nil {
		return errNotNow
	}
	_, err := wire.NewReplicasClient(session.Conn).Verify(ctx, &wire.Replica{Block: id, Gen: b.Gen, Length: b.Length})
	bad := errors.Is(err, fault.ErrCorrupt) || errors.Is(err, fault.ErrStale) || errors.Is(err, fs.ErrNotExist)
	if s := r.steward(session.ID); bad && s != nil {
		s.doubt()
	}
	return err
}

func with(nodes []uint64, node uint64) []uint64 { return append(without(nodes, node), node) }

func without(nodes []uint64, node uint64) []uint64 {
	return slices.DeleteFunc(nodes, func(n uint64) bool { return n == node })
}
