package meta

import (
	"context"
	"io/fs"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// GetXattrs implements wire.FilesServer.
func (m *Manager) GetXattrs(ctx context.Context, req *wire.PathRequest) (*wire.Xattrs, error) {
	resp := new(wire.Xattrs)
	return resp, m.view(ctx, req.Path, func(v *journal.View) (err error) {
		resp.Values, err = namespace.GetXattrs(v, auth.Caller(ctx), req.Path)
		return err
	})
}

// SetXattr implements wire.FilesServer.
func (m *Manager) SetXattr(ctx context.Context, req *wire.SetXattrRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		if req.Remove {
			return namespace.RemoveXattr(tx, who, req.Path, req.Name)
		}
		return namespace.SetXattr(tx, who, req.Path, req.Name, req.Value, req.Create, req.Replace)
	}, req.Path)
}

// CheckAccess implements wire.FilesServer.
func (m *Manager) CheckAccess(ctx context.Context, req *wire.CheckAccessRequest) (*wire.Empty, error) {
	if req.Access > 0o7 {
		return nil, fault.Newf(fs.ErrInvalid, "access %o has bits beyond 7", req.Access)
	}
	return &wire.Empty{}, m.view(ctx, req.Path, func(v *journal.View) error {
		_, err := namespace.Open(v, auth.Caller(ctx), req.Path, namespace.Access(req.Access))
		return err
	})
}
