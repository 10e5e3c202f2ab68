package router

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// An open file is known by its number, which it keeps when it is moved to another subcluster.
// Its client says where it was when it was opened. If it is no longer there, all are asked.

// hint returns what a client is to say of a file that t has led to a subcluster.
func hint(t *mount.Table, subcluster string) string {
	return subcluster + "@" + strconv.FormatUint(t.Layout, 10)
}

// heed returns the subcluster of a hint, and whether no file has left that since.
func heed(t *mount.Table, hint string) (subcluster string, sure bool) {
	subcluster, digits, _ := strings.Cut(hint, "@")
	layout, guess := strconv.ParseUint(digits, 10, 64)
	s, err := t.Subcluster(subcluster)
	return subcluster, err == nil && guess == nil && s.Departure <= layout
}

const maxHints = 10_000

// hints are where the open files that have been moved were last found.
type hints struct {
	mu     sync.Mutex
	byFile map[uint64]string
}

func (h *hints) get(file uint64, told string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return cmp.Or(h.byFile[file], told, mount.Main)
}

func (h *hints) set(file uint64, hint string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byFile == nil || len(h.byFile) >= maxHints {
		h.byFile = map[uint64]string{}
	}
	h.byFile[file] = hint
}

// weight ranks the answers to a call about an open file. Only the subcluster that has the
// file gives any but the first two, and one that remembers the call gives success.
func weight(err error) int {
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, fault.ErrElsewhere):
		return 0
	case errors.Is(err, fault.ErrUnavailable) && !errors.Is(err, fault.ErrMoving):
		return 1
	case err != nil:
		return 2
	}
	return 3
}

// seek makes a call about an open file, wherever that is.
func seek[T any](ctx context.Context, r *Router, file uint64, told string, call func(context.Context, *mount.Table, mount.Place) (T, error)) (T, error) {
	for t := r.session.Table(); ; t = r.session.Table() {
		home, sure := heed(t, r.hints.get(file, told))
		reply, err := call(ctx, t, mount.Place{Subcluster: home})
		if weight(err) >= 2 || sure && !errors.Is(err, fault.ErrElsewhere) {
			return reply, err
		}
		others := slices.DeleteFunc(t.Names(), func(name string) bool { return name == home })
		search, found := context.WithCancel(ctx) // so that one that hangs is not waited for
		replies, errs := federation.Each(others, func(name string) (T, error) {
			reply, err := call(search, t, mount.Place{Subcluster: name})
			if err == nil {
				found()
			} else if search.Err() != nil {
				err = fault.ErrUnavailable
			}
			return reply, err
		})
		found()
		for i, name := range others {
			if weight(errs[i]) > weight(err) {
				reply, err, home = replies[i], errs[i], name
			}
		}
		if weight(err) >= 2 {
			r.hints.set(file, hint(t, home))
			return reply, err
		}
		// It may have left one for another between their answers.
		if stale := r.session.Sync(ctx); stale != nil && errors.Is(err, fault.ErrElsewhere) {
			return reply, stale
		} else if r.session.Table().Layout != t.Layout {
			continue
		} else if errors.Is(err, fault.ErrElsewhere) {
			err = fault.Newf(fs.ErrNotExist, "the file is no longer open: its folder has been renamed or removed")
		}
		return reply, err
	}
}

// leased makes a call about the file under a lease.
func leased[Req, Reply any](ctx context.Context, r *Router, lease *wire.Lease, call method[Req, Reply], req Req) (Reply, error) {
	return seek(ctx, r, lease.GetFile(), r.guess(lease), func(ctx context.Context, t *mount.Table, at mount.Place) (Reply, error) {
		return call(r.files(t, at), ctx, req)
	})
}

// guess returns a hint for a lease. One that comes of a path is never sure.
func (r *Router) guess(lease *wire.Lease) string {
	if lease.GetSubcluster() == "" && lease.GetPath() != "" {
		return r.place(r.session.Table(), lease.Path).Subcluster
	}
	return lease.GetSubcluster()
}

// opening is forward for a call that grants a lease.
func opening[Req any](ctx context.Context, r *Router, call method[Req, *wire.Opened], req Req, field *string) (*wire.Opened, error) {
	try := forward(ctx, r, call, req, field)
	return change(ctx, r, func(t *mount.Table) (*wire.Opened, error) {
		opened, err := try(t)
		if err == nil {
			opened.Lease.Subcluster = hint(t, r.place(t, *field).Subcluster)
		}
		return opened, err
	})
}

// Create implements wire.FilesServer.
func (r *Router) Create(ctx context.Context, req *wire.CreateRequest) (*wire.Opened, error) {
	return opening(ctx, r, wire.FilesClient.Create, req, &req.Path)
}

// Append implements wire.FilesServer.
func (r *Router) Append(ctx context.Context, req *wire.AppendRequest) (*wire.Opened, error) {
	return opening(ctx, r, wire.FilesClient.Append, req, &req.Path)
}

// Allocate implements wire.FilesServer.
func (r *Router) Allocate(ctx context.Context, req *wire.AllocateRequest) (*wire.Allocation, error) {
	return leased(ctx, r, req.Lease, wire.FilesClient.Allocate, req)
}

// Reclaim implements wire.FilesServer.
func (r *Router) Reclaim(ctx context.Context, req *wire.AllocateRequest) (*wire.Allocation, error) {
	return leased(ctx, r, req.Lease, wire.FilesClient.Reclaim, req)
}

// Commit implements wire.FilesServer.
func (r *Router) Commit(ctx context.Context, req *wire.CommitRequest) (*wire.Empty, error) {
	return change(ctx, r, func(*mount.Table) (*wire.Empty, error) {
		return leased(ctx, r, req.Lease, wire.FilesClient.Commit, req)
	})
}

// Handover implements wire.FilesServer.
func (r *Router) Handover(ctx context.Context, lease *wire.Lease) (*wire.Opened, error) {
	return change(ctx, r, func(*mount.Table) (*wire.Opened, error) {
		return seek(ctx, r, lease.File, r.guess(lease), func(ctx context.Context, t *mount.Table, at mount.Place) (*wire.Opened, error) {
			opened, err := r.files(t, at).Handover(ctx, lease)
			if err == nil {
				opened.Lease.Subcluster = hint(t, at.Subcluster)
			}
			return opened, err
		})
	})
}

// Entrances implements wire.FilesServer.
func (r *Router) Entrances(ctx context.Context, req *wire.EntrancesRequest) (*wire.EntrancesResponse, error) {
	return Route(ctx, r.session, forward(ctx, r, wire.FilesClient.Entrances, req, &req.Path))
}

// Recover implements wire.FilesServer.
func (r *Router) Recover(ctx context.Context, req *wire.PathRequest) (*wire.Empty, error) {
	return change(ctx, r, forward(ctx, r, wire.FilesClient.Recover, req, &req.Path))
}

// Abort implements wire.FilesServer.
func (r *Router) Abort(ctx context.Context, lease *wire.Lease) (*wire.Empty, error) {
	if _, err := leased(ctx, r, lease, wire.FilesClient.Abort, lease); !errors.Is(err, fs.ErrNotExist) {
		return &wire.Empty{}, err
	}
	return &wire.Empty{}, nil
}

// renewTimeout leaves a client time to renew again, should one subcluster hang.
const renewTimeout = 2 * time.Second

// Renew implements wire.FilesServer. It never fails, since the client would spend its patience
// on one subcluster while its leases in the others ran out.
func (r *Router) Renew(ctx context.Context, req *wire.RenewRequest) (*wire.RenewResponse, error) {
	if req.Holder != "" {
		_, _ = federation.Each(r.session.Table().Names(), func(name string) ([]*wire.Lease, error) {
			return r.renew(ctx, name, &wire.RenewRequest{Holder: req.Holder}), nil
		})
	}
	byHome := map[string][]*wire.Lease{}
	for _, l := range req.Leases {
		home, _ := heed(r.session.Table(), r.hints.get(l.File, l.Subcluster))
		byHome[home] = append(byHome[home], l)
	}
	unknown, _ := federation.Each(slices.Collect(maps.Keys(byHome)), func(home string) ([]*wire.Lease, error) {
		return r.renew(ctx, home, &wire.RenewRequest{Leases: byHome[home]}), nil
	})
	if strays := slices.Concat(unknown...); len(strays) > 0 {
		_, _ = federation.Each(r.session.Table().Names(), func(name string) ([]*wire.Lease, error) {
			return r.renew(ctx, name, &wire.RenewRequest{Leases: strays}), nil
		})
	}
	return new(wire.RenewResponse), nil
}

// renew returns the leases that a subcluster has not renewed.
func (r *Router) renew(ctx context.Context, subcluster string, req *wire.RenewRequest) []*wire.Lease {
	ctx, cancel := context.WithTimeout(ctx, renewTimeout)
	defer cancel()
	resp, err := Route(ctx, r.session, func(t *mount.Table) (*wire.RenewResponse, error) {
		return r.files(t, mount.Place{Subcluster: subcluster}).Renew(ctx, req)
	})
	if err != nil {
		return req.Leases
	}
	return resp.Unknown
}
