package router

import (
	"cmp"
	"context"
	"errors"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// Mkdir implements wire.FilesServer.
func (r *Router) Mkdir(ctx context.Context, req *wire.MkdirRequest) (*wire.Empty, error) {
	return change(ctx, r, forward(ctx, r, wire.FilesClient.Mkdir, req, &req.Path))
}

// SetAttributes implements wire.FilesServer. The subcluster sees to any stand-ins, and to
// the other parts of a spread folder. So that a retry does too, it is not recalled.
func (r *Router) SetAttributes(ctx context.Context, req *wire.SetAttributesRequest) (*wire.Empty, error) {
	return Route(ctx, r.session, forward(ctx, r, wire.FilesClient.SetAttributes, req, &req.Path))
}

// SetQuota implements wire.FilesServer.
func (r *Router) SetQuota(ctx context.Context, req *wire.SetQuotaRequest) (*wire.Empty, error) {
	return Route(ctx, r.session, func(t *mount.Table) (*wire.Empty, error) {
		_, err := each(r.homes(t, req.Path), func(at mount.Place) (*wire.Empty, error) {
			return r.files(t, at).SetQuota(ctx, &wire.SetQuotaRequest{Path: at.Path, MaxNames: req.MaxNames, MaxSpace: req.MaxSpace})
		})
		return &wire.Empty{}, err
	})
}

// name is place for a path whose own name is to change: a mount there is not followed.
func (r *Router) name(t *mount.Table, p string) mount.Place {
	if namespace.IsSystem(p) {
		return r.place(t, p)
	}
	return t.ResolveName(p)
}

// mounted reports whether a change to the name at a place concerns the table.
func mounted(t *mount.Table, at mount.Place) bool {
	return !at.Own && at.Path != "/" && len(t.From(at.Path)) > 0
}

// Remove implements wire.FilesServer.
func (r *Router) Remove(ctx context.Context, req *wire.RemoveRequest) (*wire.Empty, error) {
	return change(ctx, r, func(t *mount.Table) (*wire.Empty, error) {
		at := r.name(t, req.Path)
		if mounted(t, at) {
			return &wire.Empty{}, r.session.Operate(ctx, &record.Operation{Kind: record.Operation_REMOVE, Paths: []string{at.Path}, Force: req.Recursive, Trash: req.Trash})
		}
		return r.files(t, at).Remove(ctx, &wire.RemoveRequest{Path: at.Path, Recursive: req.Recursive, Trash: req.Trash})
	})
}

// Rename implements wire.FilesServer. Between subclusters it moves no data: the new path
// becomes a mount of the old subcluster, until a move has the data follow.
func (r *Router) Rename(ctx context.Context, req *wire.RenameRequest) (*wire.Empty, error) {
	return change(ctx, r, func(t *mount.Table) (*wire.Empty, error) {
		from, to := r.name(t, req.From), r.name(t, req.To)
		switch {
		case from == to && from.Subcluster != "", from.Subcluster == to.Subcluster && !mounted(t, from) && !mounted(t, to):
			if !to.Own && from != to {
				if err := t.CheckUnhashed(to.Path); err != nil {
					return nil, err
				}
			}
			from.Own = from.Own || to.Own
			return r.files(t, from).Rename(ctx, &wire.RenameRequest{From: from.Path, To: to.Path, Overwrite: req.Overwrite})
		case from.Own || to.Own:
			return nil, fault.Newf(fault.ErrCrossMount, "through a mount of a subcluster's root, nothing can be renamed to or from another subcluster or a mount; copy it instead")
		}
		return &wire.Empty{}, r.session.Operate(ctx, &record.Operation{Kind: record.Operation_RENAME, Paths: []string{from.Path, to.Path}, Force: req.Overwrite})
	})
}

// Restore implements wire.FilesServer. An item is in the trash of the subcluster that had it.
func (r *Router) Restore(ctx context.Context, req *wire.RestoreRequest) (*wire.Empty, error) {
	return change(ctx, r, func(t *mount.Table) (*wire.Empty, error) {
		to, source := r.name(t, req.To), t.Issuer(req.Id)
		if source == "" || source == to.Subcluster && !mounted(t, to) || to.Own {
			return r.files(t, to).Restore(ctx, &wire.RestoreRequest{Id: req.Id, To: to.Path})
		}
		return &wire.Empty{}, r.session.Operate(ctx, &record.Operation{Kind: record.Operation_RESTORE, Paths: []string{to.Path}, Trashed: req.Id})
	})
}

func everywhere(t *mount.Table) (places []mount.Place) {
	for _, name := range t.Names() {
		places = append(places, mount.Place{Subcluster: name, Own: true})
	}
	return places
}

// ListTrash implements wire.FilesServer. It goes through one subcluster after another, and
// names those that are down.
func (r *Router) ListTrash(ctx context.Context, req *wire.ListTrashRequest) (*wire.ListTrashResponse, error) {
	t := r.session.Table()
	var list *wire.ListTrashResponse
	var absent []*wire.Absence
	var down error
	for i, s := range t.Subclusters {
		if s.Number < record.Issuer(req.After) {
			continue
		}
		page, err := r.trashOf(ctx, t, s.Name, req)
		if errors.Is(err, fault.ErrUnavailable) {
			absent, down = append(absent, &wire.Absence{Subcluster: s.Name, Reason: err.Error()}), err
			continue
		} else if err != nil {
			return nil, err
		}
		if list = page; len(list.Items) > 0 {
			list.More = list.More || i+1 < len(t.Subclusters)
			break
		}
	}
	if list == nil && down != nil && req.After == 0 {
		return nil, down
	}
	list = cmp.Or(list, new(wire.ListTrashResponse))
	list.Absent = absent
	return list, nil
}

// trashOf does not wait long for a subcluster that sends no heartbeats.
func (r *Router) trashOf(ctx context.Context, t *mount.Table, subcluster string, req *wire.ListTrashRequest) (*wire.ListTrashResponse, error) {
	if r.session.Leader(subcluster) == nil {
		var cancel context.CancelFunc
		ctx, cancel = r.session.Bounded(ctx, subcluster)
		defer cancel()
	}
	return r.files(t, mount.Place{Subcluster: subcluster, Own: true}).ListTrash(ctx, req)
}

// EmptyTrash implements wire.FilesServer.
func (r *Router) EmptyTrash(ctx context.Context, req *wire.EmptyTrashRequest) (*wire.Empty, error) {
	t := r.session.Table()
	_, err := each(everywhere(t), func(at mount.Place) (*wire.Empty, error) { return r.files(t, at).EmptyTrash(ctx, req) })
	return &wire.Empty{}, err
}

// SetTrash implements wire.FilesServer. The others follow the first subcluster's settings.
func (r *Router) SetTrash(ctx context.Context, req *wire.SetTrashRequest) (*wire.Empty, error) {
	return r.files(r.session.Table(), mount.Place{Subcluster: mount.Main, Own: true}).SetTrash(ctx, req)
}
