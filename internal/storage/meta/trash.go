package meta

import (
	"context"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

const defaultKeep = 24 * time.Hour

var errOthersTrash = fault.Newf(fs.ErrPermission, "permission denied: only an admin may see or empty everyone's trash")

func trashPolicy(v *journal.View) *record.TrashPolicy {
	if p := new(record.TrashPolicy); v.Get(record.TrashConfig, p) {
		return p
	}
	return &record.TrashPolicy{Keep: int64(defaultKeep)}
}

// TrashIsOn reports whether what is removed may go to the trash.
func TrashIsOn(v *journal.View) bool { return trashPolicy(v).On }

// SetTrash implements wire.FilesServer.
func (m *Manager) SetTrash(ctx context.Context, req *wire.SetTrashRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		if !who.Admin {
			return fault.Newf(fs.ErrPermission, "permission denied: only an admin may turn the trash on or off")
		}
		p := trashPolicy(tx.View)
		if p.On = req.On; req.Keep != nil {
			p.Keep = *req.Keep
		}
		if p.Keep <= 0 {
			return fault.Newf(fs.ErrInvalid, "the time to keep trash must be above 0, not %v", time.Duration(p.Keep))
		}
		tx.Put(record.TrashConfig, p)
		return nil
	})
}

// ListTrash implements wire.FilesServer.
func (m *Manager) ListTrash(ctx context.Context, req *wire.ListTrashRequest) (*wire.ListTrashResponse, error) {
	who, resp := auth.Caller(ctx), new(wire.ListTrashResponse)
	if req.Everyone && !who.Admin {
		return nil, errOthersTrash
	}
	return resp, m.journal.View(func(v *journal.View) error {
		p := trashPolicy(v)
		resp.On, resp.Keep = p.On, p.Keep
		for i := range namespace.Trashed(v, req.After) {
			if i.User != who.Name && !req.Everyone {
				continue
			}
			if resp.More = len(resp.Items) == trashPage; resp.More {
				break
			}
			resp.Items = append(resp.Items, &wire.Trashed{Id: i.ID, User: i.User, Path: i.Path, Removed: i.Removed, Dir: i.IsDir(v)})
		}
		return nil
	})
}

// Restore implements wire.FilesServer.
func (m *Manager) Restore(ctx context.Context, req *wire.RestoreRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		return namespace.Restore(tx, who, req.Id, req.To)
	}, req.To)
}

// EmptyTrash implements wire.FilesServer.
func (m *Manager) EmptyTrash(ctx context.Context, req *wire.EmptyTrashRequest) (*wire.Empty, error) {
	who := auth.Caller(ctx)
	if req.Everyone && !who.Admin {
		return nil, errOthersTrash
	}
	return &wire.Empty{}, m.purge(ctx, func(v *journal.View) (ids []uint64) {
		for i := range namespace.Trashed(v, 0) {
			if i.User == who.Name || req.Everyone {
				ids = append(ids, i.ID)
			}
		}
		return ids
	})
}
