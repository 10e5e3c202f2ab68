package federation

import (
	"context"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
)

// Lock keeps other members from a path that stands for something else than files, or fails
// with fault.ErrMoving. It is a publication without parties, and so ends with its holder.
func (s *Session) Lock(ctx context.Context, p string) (unlock func(), err error) {
	var id uint64
	release := func() {}
	_, err = s.Edit(ctx, func(d *mount.Draft) error {
		op, err := d.Log(&record.Operation{Kind: record.Operation_PUBLISH, Holder: s.name, Paths: []string{p}})
		if err != nil {
			return err
		}
		release()
		id, release = op.Id, s.Hold(op.Id)
		return d.Freeze(op)
	})
	if err != nil {
		release()
		return nil, err
	}
	return func() {
		_ = s.undo(context.WithoutCancel(ctx), id, nil) // or else a sweep will
		release()
	}, nil
}
