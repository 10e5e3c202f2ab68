package border

import (
	"context"
	"path"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// Deliver implements wire.SubclusterServer. It passes over the files that it has already.
func (b *Border) Deliver(ctx context.Context, req *wire.AssembleRequest) (*wire.Empty, error) {
	if _, err := b.Session.Reach(ctx, req.Move.GetVersion()); err != nil {
		return nil, err
	}
	return &wire.Empty{}, b.Journal.Update(ctx, func(tx *journal.Tx) (err error) {
		op := b.Mounts.At(tx.View).Operation(req.Move.GetId())
		if op.GetKind() != record.Operation_PUBLISH || op.Step != record.Operation_COPYING {
			return federation.ErrTaken
		}
		for i := 0; i < len(req.Items) && err == nil; i++ {
			err = deliver(tx, op, req.Items[i])
		}
		return err
	})
}

func deliver(tx *journal.Tx, op *record.Operation, item *wire.Item) error {
	p, like := path.Join(namespace.Delivery(op.Id), item.Name), item.Inode
	if like.GetDir() {
		e, err := namespace.Furnish(tx, p)
		if err == nil {
			e.Mode, e.Owner, e.Group, e.Coding = like.Mode, like.Owner, like.Group, like.Coding
			e.Save(tx)
		}
		return err
	} else if find(tx.View, p).Exists() {
		return nil
	}
	e := namespace.CreateUnnamed(tx, like)
	if err := fill(tx, op, e, item); err != nil {
		return err
	}
	return namespace.Place(tx, e, p)
}

// dropPortions forgets those of the publications that have been made or undone.
func (a *application) dropPortions() {
	for key := range journal.Scan[record.Mark](a.tx.View, record.Portions) {
		if a.next.Operation(key.NumAfter(record.Portions)).GetStep() != record.Operation_FROZEN {
			a.tx.Delete(key)
		}
	}
}
