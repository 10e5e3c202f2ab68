package router

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

const (
	listPage = 1000
	// asking is how many calls one listing or summary has under way.
	asking = 16
	// silentWait is how long one listing waits, in all, for subclusters that send no heartbeats.
	silentWait = 500 * time.Millisecond
)

// Stat implements wire.FilesServer.
func (r *Router) Stat(ctx context.Context, req *wire.PathRequest) (*wire.FileInfo, error) {
	return Route(ctx, r.session, func(t *mount.Table) (*wire.FileInfo, error) { return r.stat(ctx, t, req.Path) })
}

// stat takes the word of any subcluster that is up for a spread folder.
func (r *Router) stat(ctx context.Context, t *mount.Table, p string) (info *wire.FileInfo, err error) {
	for _, at := range r.homes(t, p) {
		if info, err = r.files(t, at).Stat(ctx, &wire.PathRequest{Path: at.Path}); !errors.Is(err, fault.ErrUnavailable) {
			break
		}
	}
	return named(info, p), err
}

// named gives info the name by which it was reached.
func named(info *wire.FileInfo, p string) *wire.FileInfo {
	if info != nil {
		_, info.Name = path.Split(p)
	}
	return info
}

// homes is place, but has every part of a spread folder.
func (r *Router) homes(t *mount.Table, p string) []mount.Place {
	at := r.place(t, p)
	if at.Own || !t.Spread(at.Path) {
		return []mount.Place{at}
	}
	return t.Parts(at)[:len(t.Homes(at.Path))]
}

// each calls ask for all of the places, several at a time.
func each[T any](places []mount.Place, ask func(mount.Place) (T, error)) ([]T, error) {
	replies := make([]T, len(places))
	if len(places) == 1 {
		reply, err := ask(places[0])
		return append(replies[:0], reply), err
	}
	var calls errgroup.Group
	calls.SetLimit(asking)
	for i, at := range places {
		calls.Go(func() (err error) {
			replies[i], err = ask(at)
			return err
		})
	}
	return replies, calls.Wait()
}

// List implements wire.FilesServer.
func (r *Router) List(ctx context.Context, req *wire.ListRequest) (*wire.ListResponse, error) {
	return Route(ctx, r.session, func(t *mount.Table) (*wire.ListResponse, error) {
		homes := r.homes(t, req.Path)
		pages, err := each(homes, func(at mount.Place) (*wire.ListResponse, error) {
			return r.files(t, at).List(ctx, &wire.ListRequest{Path: at.Path, After: req.After})
		})
		if err != nil {
			return nil, err
		}
		page := merge(pages)
		if dir := homes[0]; !dir.Own && len(t.Beneath(dir.Path)) > 0 {
			err = r.describeMounts(ctx, t, dir.Path, page.Entries)
		}
		return page, err
	})
}

// merge makes one page of several. It ends no later than any of those that have more.
func merge(pages []*wire.ListResponse) *wire.ListResponse {
	if len(pages) == 1 {
		return pages[0]
	}
	merged, last := new(wire.ListResponse), ""
	for _, page := range pages {
		merged.Entries = append(merged.Entries, page.Entries...)
		if n := len(page.Entries); page.More && n > 0 && (!merged.More || page.Entries[n-1].Name < last) {
			merged.More, last = true, page.Entries[n-1].Name
		}
	}
	merged.Entries = slices.DeleteFunc(merged.Entries, func(e *wire.FileInfo) bool { return merged.More && e.Name > last })
	slices.SortFunc(merged.Entries, func(a, b *wire.FileInfo) int { return cmp.Compare(a.Name, b.Name) })
	if len(merged.Entries) > listPage {
		merged.Entries, merged.More = merged.Entries[:listPage], true
	}
	return merged
}

// describeMounts replaces the stand-ins among dir's entries with what they stand for. One
// stays if that is out of reach, so that a subcluster that is down spoils no listing above it.
func (r *Router) describeMounts(ctx context.Context, t *mount.Table, dir string, entries []*wire.FileInfo) error {
	brief, cancel := context.WithTimeout(ctx, silentWait)
	defer cancel()
	var calls errgroup.Group
	calls.SetLimit(asking)
	for i, e := range entries {
		p := path.Join(dir, e.Name)
		if t.At(p) == nil {
			continue
		}
		entries[i].Dir = t.Ways[p].GetDir()
		calls.Go(func() error {
			home, ctx := r.place(t, p).Subcluster, ctx
			if r.session.Leader(home) == nil {
				ctx = brief
			}
			ctx, cancel := r.session.Bounded(ctx, home)
			defer cancel()
			info, err := r.stat(ctx, t, p)
			if err == nil {
				entries[i] = info
			} else if errors.Is(err, fault.ErrElsewhere) {
				return err
			}
			return nil
		})
	}
	return calls.Wait()
}

// parts returns where to ask so as to see all under p once. Aliases and the roots of
// subclusters under it are left out, as links are by du.
func (r *Router) parts(t *mount.Table, p string) []mount.Place {
	if at := r.place(t, p); !namespace.IsSystem(p) {
		return t.Parts(at)
	}
	return r.homes(t, p)
}

// Summarize implements wire.FilesServer.
func (r *Router) Summarize(ctx context.Context, req *wire.PathRequest) (*wire.Summary, error) {
	return Route(ctx, r.session, func(t *mount.Table) (*wire.Summary, error) {
		parts, total := r.parts(t, req.Path), new(wire.Summary)
		sums, err := each(parts, func(at mount.Place) (*wire.Summary, error) {
			return r.files(t, at).Summarize(ctx, &wire.PathRequest{Path: at.Path})
		})
		for i, s := range sums {
			total.Files, total.Folders = total.Files+s.GetFiles(), total.Folders+s.GetFolders()
			total.Bytes, total.Stored = total.Bytes+s.GetBytes(), total.Stored+s.GetStored()
			if i > 0 && parts[i].Path == parts[i-1].Path { // a spread folder is one
				total.Folders--
			}
		}
		return total, err
	})
}

const maxLostFiles = 100

// Check implements wire.FilesServer.
func (r *Router) Check(ctx context.Context, req *wire.CheckRequest) (*wire.CheckResponse, error) {
	return Route(ctx, r.session, func(t *mount.Table) (*wire.CheckResponse, error) {
		all := new(wire.CheckResponse)
		reports, err := each(r.parts(t, req.Path), func(at mount.Place) (*wire.CheckResponse, error) {
			return r.files(t, at).Check(ctx, &wire.CheckRequest{Path: at.Path, Verify: req.Verify})
		})
		if err != nil {
			return nil, err
		}
		for _, c := range reports {
			all.Files, all.Blocks, all.Unverified = all.Files+c.Files, all.Blocks+c.Blocks, all.Unverified+c.Unverified
			all.Degraded, all.Lost, all.Narrow = all.Degraded+c.Degraded, all.Lost+c.Lost, all.Narrow+c.Narrow
			all.AtRiskEnvironment += c.AtRiskEnvironment
			all.AtRiskTenant += c.AtRiskTenant
			all.AtRiskRack += c.AtRiskRack
			all.LostFiles = append(all.LostFiles, c.LostFiles[:min(len(c.LostFiles), maxLostFiles-len(all.LostFiles))]...)
		}
		return all, nil
	})
}

// GetQuota implements wire.FilesServer. A quota counts what lies in its own subcluster, and
// that of a spread folder holds in each of them.
func (r *Router) GetQuota(ctx context.Context, req *wire.PathRequest) (*wire.Quota, error) {
	return Route(ctx, r.session, func(t *mount.Table) (*wire.Quota, error) {
		quotas, err := each(r.homes(t, req.Path), func(at mount.Place) (*wire.Quota, error) {
			return r.files(t, at).GetQuota(ctx, &wire.PathRequest{Path: at.Path})
		})
		if err != nil {
			return nil, err
		}
		total := quotas[0]
		for _, q := range quotas[1:] {
			total.Names, total.Space, total.Writing = total.Names+q.Names-1, total.Space+q.Space, total.Writing+q.Writing
		}
		return total, nil
	})
}

// Locate implements wire.FilesServer.
func (r *Router) Locate(ctx context.Context, req *wire.LocateRequest) (*wire.LocateResponse, error) {
	locate := func(ctx context.Context, t *mount.Table, at mount.Place, file uint64) (*wire.LocateResponse, error) {
		resp, err := r.files(t, at).Locate(ctx, &wire.LocateRequest{Path: at.Path, File: file, Offset: req.Offset})
		if err == nil {
			resp.Subcluster = hint(t, at.Subcluster)
		}
		return resp, err
	}
	if req.File != 0 {
		return seek(ctx, r, req.File, req.Subcluster, func(ctx context.Context, t *mount.Table, at mount.Place) (*wire.LocateResponse, error) {
			return locate(ctx, t, at, req.File)
		})
	}
	return Route(ctx, r.session, func(t *mount.Table) (*wire.LocateResponse, error) {
		if home, file := mount.ParseFilePath(req.Path); file != 0 {
			return locate(ctx, t, mount.Place{Subcluster: home}, file)
		}
		resp, err := locate(ctx, t, r.place(t, req.Path), 0)
		named(resp.GetInfo(), req.Path)
		return resp, err
	})
}
