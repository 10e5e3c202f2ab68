package meta

import (
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

func TestOpenFilesAreLimitedForEachUser(t *testing.T) {
	for name, free := range map[string]func(*rig, *wire.Lease) error{
		"abort": func(r *rig, l *wire.Lease) error {
			_, err := r.Abort(r.ctx, l)
			return err
		},
		"close": func(r *rig, l *wire.Lease) error {
			_, err := r.Commit(r.ctx, &wire.CommitRequest{Lease: l, Close: true})
			return err
		},
		"remove": func(r *rig, _ *wire.Lease) error {
			_, err := r.Remove(r.ctx, &wire.RemoveRequest{Path: "/last"})
			time.Sleep(2 * reapInterval)
			return err
		},
		"lapse": func(*rig, *wire.Lease) error {
			time.Sleep((leaseTicks + 2) * leaseTick)
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				create := func(who auth.Identity) error {
					_, err := r.Create(auth.NewContext(r.ctx, who), &wire.CreateRequest{Path: "/more"})
					return err
				}
				r.expect(r.journal.Update(r.ctx, func(tx *journal.Tx) error {
					tx.Put(openFiles(auth.Admin.Name), &record.Number{Value: maxOpen - 1})
					return nil
				}), nil)
				last := r.create("/last")
				r.expect(r.sync(last, 0), nil)
				r.expect(create(auth.Admin), fault.ErrBusy)
				r.expect(create(auth.Identity{Name: "etl", Admin: true}), nil)
				r.expect(free(r, last), nil)
				r.expect(create(auth.Admin), nil)
				r.expect(create(auth.Admin), fault.ErrBusy)
			})
		})
	}
}
