package workspace

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/router"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// askLimit bounds one question, with any wait for a publication to pass.
	askLimit = 2 * time.Minute
	// namesPage is in bytes, well within a request.
	namesPage = 64 << 10
)

// A Federation is what jobs need of all subclusters. None of it may be used in a transaction.
type Federation struct {
	*Service
	Router *router.Router // the leader's own
}

// acting returns ctx for calls that are relayed for a job of who's.
func acting(ctx context.Context, who auth.Identity) context.Context {
	who.Role = auth.Job
	return auth.NewContext(metadata.NewIncomingContext(ctx, nil), who)
}

// ask calls try with the latest table, until no publication is in its way.
func ask[T any](ctx context.Context, f *Federation, who auth.Identity, try func(context.Context, *mount.Table) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeoutCause(acting(ctx, who), askLimit, fault.Newf(fault.ErrUnavailable, "the other subclusters have not answered within %v", askLimit))
	defer cancel()
	for wait := new(backoff.Backoff); ; {
		reply, err := router.Route(ctx, f.Session, func(t *mount.Table) (T, error) { return try(ctx, t) })
		if !errors.Is(err, fault.ErrMoving) || !wait.Wait(ctx) {
			return reply, cmp.Or(context.Cause(ctx), err)
		}
	}
}

// A finding has its path as it was asked for, and the index of that among the questions.
type finding struct {
	*wire.Finding
	question   int
	subcluster string
}

// A query is a part of a question.
type query struct {
	question    int
	path, shown string
}

var errTorn = fault.Newf(fault.ErrMoving, "a job is publishing its output in several subclusters")

// survey inspects all that lies at and under the paths, as of one side of any publication.
func (f *Federation) survey(ctx context.Context, t *mount.Table, kind wire.Inspection_Kind, paths ...string) (all []finding, err error) {
	queries := map[mount.Place][]query{} // without a path
	for i, p := range paths {
		at := place(t, f.Session.Subcluster, auth.Caller(ctx), p)
		parts := t.Parts(at)
		if kind == wire.Inspection_INHERITANCE {
			parts = []mount.Place{at}
		}
		for _, part := range parts {
			where := mount.Place{Subcluster: part.Subcluster, Own: part.Own}
			queries[where] = append(queries[where], query{i, part.Path, rebase(part.Path, at.Path, p)})
		}
	}
	published := map[uint64]bool{}
	for where, rest := range queries {
		for len(rest) > 0 {
			req := &wire.Inspection{Kind: kind}
			for size := 0; len(req.Names) < len(rest) && size < namesPage; {
				p := rest[len(req.Names)].path
				req.Names, size = append(req.Names, p), size+len(p)+4
			}
			err := f.inspectAt(ctx, t, where, req, func(page *wire.Findings) error {
				published[page.Published] = true
				for _, found := range page.Findings {
					q := rest[found.Name]
					if found.Path != "" {
						found.Path = rebase(found.Path, q.path, q.shown)
					}
					all = append(all, finding{found, q.question, where.Subcluster})
				}
				return nil
			})
			if err != nil {
				return nil, err
			}
			rest = rest[len(req.Names):]
		}
	}
	// What its own operation has frozen cannot be torn.
	if len(queries) > 1 && len(published) > 1 && operationOf(ctx) == nil {
		return nil, errTorn
	}
	return all, nil
}

func (f *Federation) inspectAt(ctx context.Context, t *mount.Table, where mount.Place, req *wire.Inspection, take func(*wire.Findings) error) error {
	req.Operation, req.Frozen = operationOf(ctx).GetId(), operationOf(ctx).GetFrozen()
	conn, who := f.Session.RelayBy(t, where.Subcluster), auth.Caller(ctx)
	if who.Federated = !where.Own; where.Own {
		conn = f.Session.Relay(where.Subcluster)
	}
	if where.Subcluster == f.Session.Subcluster {
		if err := f.inspect(ctx, who, req, take); err != nil || where.Own || f.Session.Table().Layout == t.Layout {
			return err
		}
		return fault.ErrElsewhere
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := wire.NewWorkspaceClient(conn).Inspect(ctx, req)
	for err == nil {
		var page *wire.Findings
		if page, err = stream.Recv(); err == nil {
			err = take(page)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// Blocks is that of Files. Each block names its subcluster, and is near no node of another.
func (f *Federation) Blocks(ctx context.Context, who auth.Identity, pattern string) ([][]*record.Split, error) {
	return ask(ctx, f, who, func(ctx context.Context, t *mount.Table) (files [][]*record.Split, _ error) {
		paths, err := expand(routedLister{ctx, f.Router}, pattern)
		if err != nil {
			return nil, err
		}
		found, err := f.survey(ctx, t, wire.Inspection_BLOCKS, paths...)
		// In the order of a walk, in which a folder's name ends below any letter.
		slices.SortFunc(found, func(a, b finding) int {
			return cmp.Or(cmp.Compare(a.question, b.question), strings.Compare(strings.ReplaceAll(a.Path, "/", "\x00"), strings.ReplaceAll(b.Path, "/", "\x00")))
		})
		seen := map[uint64]bool{}
		for _, file := range found {
			for _, b := range file.Blocks {
				if b.Subcluster, b.Pieces[0].Path = file.subcluster, file.Path; b.Subcluster != f.Session.Subcluster {
					b.Near, b.Pieces[0].Block = nil, 0
				}
			}
			if id := file.Blocks[0].Pieces[0].File; !seen[id] {
				seen[id], files = true, append(files, file.Blocks)
			}
		}
		return files, err
	})
}

func (f *Federation) find(ctx context.Context, who auth.Identity, kind wire.Inspection_Kind, p string) ([]finding, error) {
	return ask(ctx, f, who, func(ctx context.Context, t *mount.Table) ([]finding, error) { return f.survey(ctx, t, kind, p) })
}

// CheckRead is that of Files.
func (f *Federation) CheckRead(ctx context.Context, who auth.Identity, p string) error {
	_, err := f.find(ctx, who, wire.Inspection_ACCESS, p)
	return err
}

// Digests is that of Files.
func (f *Federation) Digests(ctx context.Context, who auth.Identity, p string) (map[string]uint64, error) {
	found, err := f.find(ctx, who, wire.Inspection_DIGESTS, p)
	digests := map[string]uint64{}
	for _, dir := range found {
		digests[dir.Path] += dir.Digest
	}
	return digests, err
}

// Inheritance is that of Files.
func (f *Federation) Inheritance(ctx context.Context, who auth.Identity, p string) (*record.Inode, error) {
	found, err := f.find(ctx, who, wire.Inspection_INHERITANCE, p)
	if len(found) == 0 {
		return nil, err
	}
	return found[0].Inheritance, nil
}

// Real is that of Files.
func (f *Federation) Real(p string) string { return realPath(f.Session.Table(), p) }

// Tables returns the table of a name if there is one, or for the empty name all, without
// their columns.
func (f *Federation) Tables(ctx context.Context, who auth.Identity, name string) ([]*record.Table, error) {
	return ask(ctx, f, who, func(ctx context.Context, t *mount.Table) (tables []*record.Table, err error) {
		req := &wire.Inspection{Kind: wire.Inspection_TABLES, Names: []string{name}}
		err = f.inspectAt(ctx, t, mount.Place{Subcluster: mount.Main, Own: true}, req, func(page *wire.Findings) error {
			for _, found := range page.Findings {
				tables = append(tables, found.Table)
			}
			return nil
		})
		return tables, err
	})
}

// First reports whether this is the subcluster that has the tables.
func (f *Federation) First() bool { return f.Session.Subcluster == mount.Main }

// Remove removes a folder of who's, if it is there.
func (f *Federation) Remove(ctx context.Context, who auth.Identity, dir string) error {
	_, err := ask(ctx, f, who, func(ctx context.Context, _ *mount.Table) (*wire.Empty, error) {
		return f.Router.Remove(ctx, &wire.RemoveRequest{Path: dir, Recursive: true})
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Choose returns the subcluster for a job that reads so many bytes in each, and whose first
// output, if any, is given. It is the one that has most of the input, or else the output,
// unless that lacks the live nodes that the job needs and another has them. With firm it fails
// rather than go by that. If all input is here, it may come under the empty name.
func (f *Federation) Choose(input map[string]int64, output string, nodes int, firm bool) (chosen string, here bool, err error) {
	t, self := f.Session.Table(), f.Session.Subcluster
	wanted := slices.Sorted(maps.Keys(input))
	slices.SortStableFunc(wanted, func(a, b string) int { return cmp.Compare(input[b], input[a]) })
	if len(wanted) == 1 && wanted[0] == "" {
		wanted[0] = self
	}
	if path.IsAbs(output) && !namespace.IsSystem(output) {
		wanted = append(wanted, t.Resolve(output).Subcluster)
	} else if output != "" {
		wanted = append(wanted, mount.Main) // a table
	}
	all := slices.Concat(wanted, []string{self}, t.Names())
	best := max(slices.IndexFunc(all, func(name string) bool {
		if name == self { // whose last heartbeat may be out of date
			return int(f.Session.Self().Nodes) >= nodes
		}
		return int(f.Session.Leader(name).GetNodes()) >= nodes
	}), 0)
	if firm && (len(wanted) == 0 || all[best] != wanted[0]) {
		return "", false, fault.Newf(fault.ErrUnavailable, "a subcluster that is down may have taken the job already")
	}
	return all[best], all[best] == self, nil
}

type routedLister struct {
	ctx    context.Context
	router *router.Router
}

func (l routedLister) Stat(p string) (fs.FileInfo, error) {
	i, err := l.router.Stat(l.ctx, &wire.PathRequest{Path: p})
	return infoOf(i), err
}

func (l routedLister) List(p string) (entries []fs.FileInfo, _ error) {
	for req := (&wire.ListRequest{Path: p}); ; {
		page, err := l.router.List(l.ctx, req)
		for _, e := range page.GetEntries() {
			entries, req.After = append(entries, infoOf(e)), e.Name
		}
		if err != nil || !page.More {
			return entries, err
		}
	}
}

func infoOf(i *wire.FileInfo) info {
	return info{namespace.Entry{Name: i.GetName(), Inode: &record.Inode{Dir: i.GetDir(), Mode: i.GetMode(), Size: i.GetSize(), Modified: i.GetModified()}}}
}
