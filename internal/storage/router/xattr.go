package router

import (
	"context"

	"github.com/fallow/fallow/internal/wire"
)

// Extended attributes are not in the mount table. Those of a mount point are kept by the
// subcluster that it leads to, and those of a spread folder by the first of its subclusters.

// GetXattrs implements wire.FilesServer.
func (r *Router) GetXattrs(ctx context.Context, req *wire.PathRequest) (*wire.Xattrs, error) {
	return Route(ctx, r.session, forward(ctx, r, wire.FilesClient.GetXattrs, req, &req.Path))
}

// SetXattr implements wire.FilesServer.
func (r *Router) SetXattr(ctx context.Context, req *wire.SetXattrRequest) (*wire.Empty, error) {
	return change(ctx, r, forward(ctx, r, wire.FilesClient.SetXattr, req, &req.Path))
}

// CheckAccess implements wire.FilesServer.
func (r *Router) CheckAccess(ctx context.Context, req *wire.CheckAccessRequest) (*wire.Empty, error) {
	return Route(ctx, r.session, forward(ctx, r, wire.FilesClient.CheckAccess, req, &req.Path))
}
