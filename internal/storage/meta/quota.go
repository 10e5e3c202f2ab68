package meta

import (
	"context"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// GetQuota implements wire.FilesServer.
func (m *Manager) GetQuota(ctx context.Context, req *wire.PathRequest) (quota *wire.Quota, err error) {
	err = m.view(ctx, req.Path, func(v *journal.View) error {
		t, claims, err := namespace.Quota(v, auth.Caller(ctx), req.Path)
		if err == nil {
			quota = &wire.Quota{Names: t.Names, Space: t.Space, MaxNames: t.MaxNames, MaxSpace: t.MaxSpace, Writing: claims}
		}
		return err
	})
	return quota, err
}

// SetQuota implements wire.FilesServer.
func (m *Manager) SetQuota(ctx context.Context, req *wire.SetQuotaRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		return namespace.SetQuota(tx, who, req.Path, req.MaxNames, req.MaxSpace)
	}, req.Path)
}
