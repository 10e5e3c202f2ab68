package border

import (
	"context"
	"path"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// A survey lists the folders that have a thousandth of the subcluster's space or load, down
// to surveyDepth below their mount point. That bounds it at some thousands.
const (
	surveyShare = 1000
	surveyDepth = 6
)

// Survey implements wire.SubclusterServer. It walks all that the subcluster has. Each file is
// seen once, under its one path here, however many aliases lead to it.
func (b *Border) Survey(ctx context.Context, req *wire.TableVersion) (*wire.Census, error) {
	t, err := b.Session.Reach(ctx, req.Version)
	if err != nil {
		return nil, err
	}
	self, load := b.Session.Self(), b.Files.Load(t.Window())
	s := &survey{
		ctx: ctx, self: self.Subcluster, lenders: uint32(b.Cluster().Known()), loads: load.ByFolder,
		least: tally{self.SpaceUsed / surveyShare, load.Total / surveyShare}, census: &wire.Census{Capacity: self.SpaceUsed + self.SpaceFree, Load: load.Total},
	}
	return s.census, b.Journal.View(func(v *journal.View) error {
		s.v, s.t = v, b.Mounts.At(v)
		s.folder("/", find(v, "/"), 0, false)
		// What the nodes report lags behind a move, which would be taken for a reason to move more.
		if system := find(v, namespace.System); system.Exists() {
			s.folder(namespace.System, system, surveyDepth+1, true)
		}
		for item := range namespace.Trashed(v, 0) {
			s.census.Used += item.Space(v)
		}
		return ctx.Err()
	})
}

type tally struct {
	bytes int64
	load  float64
}

func (t tally) plus(o tally) tally { return tally{t.bytes + o.bytes, t.load + o.load} }

type survey struct {
	ctx     context.Context
	v       *journal.View
	t       *mount.Table
	self    string
	lenders uint32
	loads   map[string]float64
	least   tally
	census  *wire.Census
}

// folder lists p and those in it, as far as they matter. It returns what p's tree has, and how
// much of that is in no folder that is listed. bound is set if p may not move by itself.
func (s *survey) folder(p string, dir namespace.Entry, depth int, bound bool) (all, unlisted tally) {
	m := s.t.At(p)
	if m != nil {
		depth, bound = 0, m.Origin == record.Mount_RENAME
	}
	// A quota would no longer count what left its folder.
	binds := bound || s.t.Spread(p) || namespace.Limits(s.v, dir.Id) != nil
	unlisted.load, all.load = s.loads[p], s.loads[p]
	for e := range namespace.Children(s.v, dir.Id, "") {
		if s.ctx.Err() != nil {
			break
		}
		if e.Dir {
			below, rest := s.folder(path.Join(p, e.Name), e, depth+1, binds)
			all, unlisted = all.plus(below), unlisted.plus(rest)
		} else {
			e.Replicas = min(e.Replicas, s.lenders)
			space := namespace.Space(e.Inode)
			all.bytes, unlisted.bytes, s.census.Used = all.bytes+space, unlisted.bytes+space, s.census.Used+space
		}
	}
	matters := depth <= surveyDepth && !bound && (all.bytes > s.least.bytes || all.load > s.least.load)
	switch {
	case !s.t.Holds(s.self, p) || s.t.Spread(p):
	case matters || depth == 0:
		s.census.Folders = append(s.census.Folders, &wire.Census_Folder{Path: p, Bytes: unlisted.bytes, Load: unlisted.load, Pinned: bound || p == "/"})
	default:
		return all, unlisted
	}
	if m != nil {
		all = tally{} // it does not go along with the folder above
	}
	return all, tally{}
}
