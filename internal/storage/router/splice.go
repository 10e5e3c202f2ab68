package router

import (
	"context"
	"io/fs"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// Truncate implements wire.FilesServer.
func (r *Router) Truncate(ctx context.Context, req *wire.TruncateRequest) (*wire.Empty, error) {
	return change(ctx, r, forward(ctx, r, wire.FilesClient.Truncate, req, &req.Path))
}

// Concat implements wire.FilesServer. Blocks stay in their subcluster, so all must be in one.
func (r *Router) Concat(ctx context.Context, req *wire.ConcatRequest) (*wire.Empty, error) {
	return change(ctx, r, func(t *mount.Table) (*wire.Empty, error) {
		to := r.place(t, req.Target)
		placed := &wire.ConcatRequest{Target: to.Path}
		for _, p := range req.Sources {
			switch from := r.name(t, p); {
			case from.Subcluster != to.Subcluster || from.Own != to.Own:
				return nil, fault.Newf(fs.ErrInvalid, "%s is not in the target's subcluster, %s; copy it there first", p, to.Subcluster)
			case mounted(t, from):
				return nil, fault.Newf(fs.ErrInvalid, "%s is or has a mount, as after a rename between subclusters; see `fallow mounts`", p)
			default:
				placed.Sources = append(placed.Sources, from.Path)
			}
		}
		return r.files(t, to).Concat(ctx, placed)
	})
}
