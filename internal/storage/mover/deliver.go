package mover

import (
	"context"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/wire"
)

// Deliver copies items of the session's own subcluster to another, for a publication that it
// holds. Their names are paths, each folder before its entries. After a failure it may be
// called again, and goes on from the copies that there are.
func Deliver(ctx context.Context, s *federation.Session, id uint64, to string, items []*wire.Item) error {
	ctx, m := federation.AsAdmin(ctx), &move{Mover: &Mover{Session: s}, id: id}
	op := &record.Operation{Source: s.Subcluster, Mount: &record.Mount{Subclusters: []string{to}}}
	for tries := 0; len(items) > 0; tries++ {
		copies, err := collect(m.subcluster(to).Staged(ctx, m.ref()))
		if err != nil {
			return err
		}
		for _, item := range items {
			item.Pieces = nil
		}
		if c := compare(op, items, copies); len(c.missing) == 0 {
			break
		} else if tries == 2 {
			return fault.Newf(fault.ErrStale, "its files were changed or removed while they were copied to the subcluster %s", to)
		} else if err := m.copy(ctx, op, c); err != nil {
			return err
		}
	}
	for len(items) > 0 {
		n := pageOf(items)
		if _, err := m.subcluster(to).Deliver(ctx, &wire.AssembleRequest{Move: m.ref(), Items: items[:n]}); err != nil {
			return err
		}
		items = items[n:]
	}
	return nil
}
