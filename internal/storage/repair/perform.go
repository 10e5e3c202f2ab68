package repair

import (
	"context"
	"errors"
	"fmt"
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

// errNotNow is a step that found things changed since it was planned.
var errNotNow = fault.Newf(fault.ErrUnavailable, "the node or the block is not ready")

// perform takes a step. One that succeeds changes the block's record, which
// queues the block again if it needs more.
func (r *Repairer) perform(ctx context.Context, cluster *topology.Map, id uint64, b *record.Block, s step) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	if s.copyTo != "" {
		return r.copy(ctx, cluster, id, b, cluster.Named(s.copyTo).ID)
	}
	var keep []uint64
	for _, name := range s.keep {
		keep = append(keep, cluster.Named(name).ID)
		if s.verify {
			if err := r.Verify(ctx, name, id, b); err != nil {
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
		if !unchanged || len(r.cluster().Names(keep)) < len(keep) {
			return errNotNow
		}
		now.Nodes, now.Damaged = keep, nil
		blockmap.Put(tx, r, id, now)
		return nil
	})
}

// blame logs a failed step, and adds its target to failed if that was at fault.
func (r *Repairer) blame(id uint64, s step, err error, failed []string) []string {
	if errors.Is(err, errNotNow) || errors.Is(err, fault.ErrBusy) {
		return failed
	}
	r.log.Warn("a repair failed, and will be tried again", "block", id, "to", s.copyTo, "error", err)
	if s.copyTo == "" || errors.Is(err, fault.ErrLost) {
		return failed
	}
	return append(failed, s.copyTo)
}

func (r *Repairer) copy(ctx context.Context, cluster *topology.Map, id uint64, b *record.Block, to uint64) error {
	target := r.steward(to)
	if target == nil {
		return errNotNow
	}
	select {
	case target.slots <- struct{}{}:
		defer func() { <-target.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if !target.claim(id) {
		return errNotNow
	}
	defer target.unclaim(id)

	req := &wire.FetchRequest{Replica: &wire.Replica{Block: id, Gen: b.Gen, Length: b.Length}}
	for _, c := range cluster.Copies(id, b) {
		if c.State != wire.Copy_SILENT {
			req.Sources = append(req.Sources, c.Peer)
		}
	}
	if _, err := target.replicas.Fetch(ctx, req); err != nil {
		return err
	}
	return r.journal.Update(ctx, func(tx *journal.Tx) error {
		now := blockmap.Get(tx.View, id)
		if now.GetGen() != b.Gen { // removed or appended to meanwhile
			tx.OnCommit(func() { target.release(id, b.Gen) })
			return nil
		}
		now.Nodes, now.Damaged = with(now.Nodes, to), without(now.Damaged, to)
		blockmap.Put(tx, r, id, now)
		return nil
	})
}

// Verify has a node read and check its copy of a block. If that is bad, the
// node says so in its next heartbeat, and the block is repaired.
func (r *Repairer) Verify(ctx context.Context, node string, id uint64, b *record.Block) error {
	session := r.nodes.Session(node)
	if session == nil {
		return errNotNow
	}
	_, err := wire.NewReplicasClient(session.Conn).Verify(ctx, &wire.Replica{Block: id, Gen: b.Gen, Length: b.Length})
	return err
}

func with(nodes []uint64, node uint64) []uint64 { return append(without(nodes, node), node) }

func without(nodes []uint64, node uint64) []uint64 {
	return slices.DeleteFunc(nodes, func(n uint64) bool { return n == node })
}
