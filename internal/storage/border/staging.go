package border

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/meta"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// A move's target has a folder for it in namespace.Moves. Jobs put copies of pieces of files
// in one folder there, by the files' numbers, so that a rename at the source costs nothing.
// While the move is frozen, the tree is put together from those in another, under the
// numbers that it has at the source.
const (
	copiesName = "copies"
	treeName   = "tree"
)

func copiesOf(op *record.Operation) string { return namespace.MoveHome(op.Id) + "/" + copiesName }

// assemblyOf differs each time that the move is frozen, so that none finds another's half done.
func assemblyOf(op *record.Operation) string {
	return namespace.MoveHome(op.Id) + "/frozen-" + strconv.FormatUint(op.Frozen, 10)
}

func staging(op *record.Operation) bool {
	return op != nil && (op.Kind == record.Operation_MOVE || op.Kind == record.Operation_PUBLISH) && (op.Step == record.Operation_COPYING || op.Step == record.Operation_FROZEN)
}

// keepStaging makes the folders of the moves that are coming in, and removes all others.
func (a *application) keepStaging() error {
	wanted, leases := map[string]bool{}, map[string]bool{}
	for _, op := range a.next.Operations {
		if !staging(op) || op.Source == a.self || !slices.Contains(op.Parties, a.self) {
			continue
		}
		wanted[namespace.MoveHome(op.Id)], wanted[copiesOf(op)] = true, true
		if op.Kind == record.Operation_PUBLISH {
			wanted[namespace.Delivery(op.Id)] = true
		} else if op.Step == record.Operation_FROZEN {
			wanted[assemblyOf(op)], leases[string(record.Arrivals.Num(op.Id).Num(op.Frozen))] = true, true
		}
	}
	for key := range journal.Scan[record.Mark](a.tx.View, record.Arrivals) {
		if !leases[string(key[:len(record.Arrivals.Num(0).Num(0))])] {
			a.tx.Delete(key)
		}
	}
	a.sweepStaging(namespace.Moves, wanted)
	if len(wanted) == 0 {
		return nil
	}
	moves, err := namespace.Furnish(a.tx, namespace.Moves)
	if err != nil {
		return err
	}
	moves.Mode = 0o700
	moves.Save(a.tx)
	for p := range wanted {
		_, furnishing := namespace.Furnish(a.tx, p)
		err = errors.Join(err, furnishing)
	}
	return err
}

func (a *application) sweepStaging(dir string, wanted map[string]bool) {
	folder := find(a.tx.View, dir)
	if !folder.Exists() {
		return
	}
	for e := range namespace.Children(a.tx.View, folder.Id, "") {
		if p := dir + "/" + e.Name; !wanted[p] {
			namespace.Discard(a.tx, e)
		} else if dir == namespace.Moves {
			a.sweepStaging(p, wanted)
		}
	}
}

// Copy implements wire.SubclusterServer.
func (b *Border) Copy(ctx context.Context, req *wire.CopyRequest) (*wire.JobRef, error) {
	var name, folder string
	if err := b.viewMove(ctx, req.Move, func(_ *journal.View, op *record.Operation) error {
		name, folder = strings.ToLower(op.Kind.String())+"-"+strconv.FormatUint(op.Id, 10), copiesOf(op)
		return nil
	}); err != nil {
		return nil, err
	}
	if req.Now {
		return &wire.JobRef{}, b.CopyNow(ctx, folder, req.Tasks)
	}
	return b.Config.Copy(ctx, name, folder, req.Tasks)
}

// Staged implements wire.SubclusterServer.
func (b *Border) Staged(ref *wire.MoveRef, stream wire.Subcluster_StagedServer) error {
	return b.viewMove(stream.Context(), ref, func(v *journal.View, op *record.Operation) error {
		copies, err := namespace.Lookup(v, auth.Admin, copiesOf(op))
		if err != nil {
			return err
		}
		cluster, out := b.Cluster(), &pager{stream: stream}
		for e := range namespace.Children(v, copies.Id, "") {
			// A move must not leave data less safe. A job's output is like any other write, which repair completes.
			degraded := op.Kind == record.Operation_MOVE && !meta.Whole(v, cluster, e.Id)
			if err := out.add(&wire.Item{Name: e.Name, Inode: e.Inode, Degraded: degraded}); err != nil {
				return err
			}
		}
		return out.flush()
	})
}

// Assemble implements wire.SubclusterServer. It passes over the items that it has already.
func (b *Border) Assemble(ctx context.Context, req *wire.AssembleRequest) (*wire.Empty, error) {
	if _, err := b.Session.Reach(ctx, req.Move.GetVersion()); err != nil {
		return nil, err
	}
	return &wire.Empty{}, b.Journal.Update(ctx, func(tx *journal.Tx) error {
		op := b.Mounts.At(tx.View).Operation(req.Move.GetId())
		if op.GetStep() != record.Operation_FROZEN || op.Frozen != req.Move.Version {
			return federation.ErrTaken
		}
		assembly, err := namespace.Lookup(tx.View, auth.Admin, assemblyOf(op))
		for i := 0; i < len(req.Items) && err == nil; i++ {
			err = assemble(tx, op, assembly, req.Items[i])
		}
		return err
	})
}

func assemble(tx *journal.Tx, op *record.Operation, assembly namespace.Entry, item *wire.Item) error {
	e := namespace.Entry{Parent: cmp.Or(item.Parent, assembly.Id), Name: item.Name, Inode: item.Inode}
	if old := namespace.FindAnywhere(tx.View, e.GetId()); old.Exists() && old.Parent == e.Parent {
		return nil
	} else if old.Exists() {
		return fault.Newf(fault.ErrMoving, "an earlier copy of %s has yet to be deleted", op.Paths[0])
	}
	if err := fill(tx, op, e, item); err != nil {
		return err
	}
	e.AdoptXattrs(tx, item.Xattrs)
	if namespace.Adopt(tx, e, item.Quota); item.Lease != nil {
		tx.Put(record.Arrivals.Num(op.Id).Num(op.Frozen).Num(e.Id), item.Lease)
	}
	return nil
}

// fill gives e the blocks of an item's pieces. The caller saves e.
func fill(tx *journal.Tx, op *record.Operation, e namespace.Entry, item *wire.Item) error {
	// A writer of records has given the shared file all that it has fed.
	offset := item.Lease.GetFed()
	e.Uncoded, e.Slack = 0, 0
	for _, name := range item.Pieces {
		piece, err := namespace.Lookup(tx.View, auth.Admin, copiesOf(op)+"/"+name)
		if err != nil {
			return fmt.Errorf("the copy %s: %w", name, err)
		}
		blockmap.Hand(tx, piece.Id, e.Id, offset)
		namespace.Discard(tx, piece)
		offset, e.Uncoded = offset+piece.Size, e.Uncoded+piece.Uncoded
	}
	if offset != e.Size {
		return fmt.Errorf("the copies of %q come to %d bytes, not %d", item.Name, offset, e.Size)
	}
	return nil
}
