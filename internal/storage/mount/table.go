// Package mount owns the mount table: which subcluster holds each path of a federation,
// and how operations change that. It does no I/O of its own.
//
// A subcluster keeps what it holds under the same path as the federation has it. For the
// folders above that it has stand-ins with the same permissions, and so it has for each
// mount point in a folder that it holds. So every call is checked in one place, whole.
package mount

import (
	"cmp"
	"io/fs"
	"path"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement/ring"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
)

// Main is the first subcluster, which holds all that is not mounted.
const Main = "main"

// A Table is one version of a federation's record, which must not be altered. Version 0
// is that of a cluster that has never had a router or a second subcluster.
type Table struct {
	*record.Federation
	byPath map[string]*record.Mount
	rings  map[*record.Mount]*ring.Ring
}

// New returns the table of f, which may be nil.
func New(f *record.Federation) *Table {
	if f == nil {
		f = &record.Federation{Subclusters: []*record.Subcluster{{Name: Main}}}
	}
	t := &Table{Federation: f, byPath: map[string]*record.Mount{}, rings: map[*record.Mount]*ring.Ring{}}
	shared := map[string]*ring.Ring{}
	for _, m := range f.Mounts {
		if t.byPath[m.Path] = m; len(m.Subclusters) < 2 {
			continue
		}
		members := strings.Join(m.Subclusters, "/")
		if shared[members] == nil {
			shared[members] = ring.New(m.Subclusters)
		}
		t.rings[m] = shared[members]
	}
	return t
}

// Within reports whether p is dir or lies in it.
func Within(p, dir string) bool {
	rest, ok := strings.CutPrefix(p, dir)
	return ok && (rest == "" || rest[0] == '/' || dir == "/")
}

func overlap(a, b string) bool { return Within(a, b) || Within(b, a) }

// Way returns p and the folders above it, from the root down.
func Way(p string) []string {
	way := []string{"/"}
	for i := 2; i <= len(p); i++ {
		if i == len(p) || p[i] == '/' {
			way = append(way, p[:i])
		}
	}
	return way
}

// At returns the mount at p, or nil.
func (t *Table) At(p string) *record.Mount { return t.byPath[p] }

// above returns the nearest mount at or above p, or nil. p may be anything.
func (t *Table) above(p string) *record.Mount {
	for end := min(len(p), namespace.MaxPath+1); end > 0 && len(t.byPath) > 0; end = strings.LastIndexByte(p[:end], '/') {
		if m := t.byPath[p[:end]]; m != nil {
			return m
		}
	}
	return nil
}

// Beneath returns, by path, the mounts that lie in the folder p at any depth.
func (t *Table) Beneath(p string) []*record.Mount {
	prefix := strings.TrimSuffix(p, "/") + "/"
	rest := t.Mounts[sort.Search(len(t.Mounts), func(i int) bool { return t.Mounts[i].Path >= prefix }):]
	return rest[:sort.Search(len(rest), func(i int) bool { return !strings.HasPrefix(rest[i].Path, prefix) })]
}

// From is Beneath, with any mount at p first.
func (t *Table) From(p string) []*record.Mount {
	if m := t.At(p); m != nil {
		return append([]*record.Mount{m}, t.Beneath(p)...)
	}
	return t.Beneath(p)
}

// Homes returns the subclusters that hold p: several for a spread folder itself, none for
// what an alias or a subcluster's root covers, and otherwise one.
func (t *Table) Homes(p string) []string { return t.homes(t.above(p), p) }

var onlyMain = []string{Main}

func (t *Table) homes(m *record.Mount, p string) []string {
	switch {
	case m == nil:
		return onlyMain
	case t.rings[m] == nil || p == m.Path:
		return m.Subclusters
	}
	name, _, _ := strings.Cut(p[len(m.Path)+1:], "/")
	return []string{t.rings[m].Owner(name)}
}

// Home returns the first of Homes, whose word counts for p's attributes, or "".
func (t *Table) Home(p string) string { return first(t.Homes(p)) }

// Host returns what Home would if there were no mount at p. That subcluster has p's name.
func (t *Table) Host(p string) string { return first(t.homes(t.above(path.Dir(p)), p)) }

func first(names []string) string {
	if len(names) == 0 {
		return ""
	}
	return names[0]
}

// Holds reports whether a subcluster is among the Homes of p.
func (t *Table) Holds(subcluster, p string) bool { return slices.Contains(t.Homes(p), subcluster) }

// Encloses reports whether p lies within dir, with no mount between the two.
func (t *Table) Encloses(dir, p string) bool { return Within(p, dir) && t.above(p) == t.above(dir) }

// Spread reports whether the names in the folder p are hashed to several subclusters.
func (t *Table) Spread(p string) bool { return t.rings[t.At(p)] != nil }

// A Place is where a path leads.
type Place struct {
	Subcluster, Path string
	// Own is set if Path is the subcluster's own, and not the federation's.
	Own bool
}

// Resolve follows aliases, and mounts of a subcluster's root.
func (t *Table) Resolve(p string) Place {
	for range len(t.Mounts) + 1 { // aliases form no loop, unless the table is damaged
		switch m := t.above(p); {
		case m.GetRootOf() != "" && p == m.Path:
			return Place{m.RootOf, "/", true}
		case m.GetRootOf() != "":
			return Place{m.RootOf, p[len(m.Path):], true}
		case m.GetAlias() != "":
			p = m.Alias + p[len(m.Path):]
		default:
			return Place{Subcluster: first(t.homes(m, p)), Path: p}
		}
	}
	return Place{Path: p}
}

// ResolveName is Resolve, but stops at a mount at p itself.
func (t *Table) ResolveName(p string) Place {
	if cut := strings.LastIndexByte(p, '/'); cut > 0 {
		if folder := t.Resolve(p[:cut]); !folder.Own {
			p = folder.Path + p[cut:]
		}
	}
	if t.At(p) != nil {
		return Place{Subcluster: t.Home(p), Path: p}
	}
	return t.Resolve(p)
}

// Parts returns where to look so as to see all under p once, given that each subcluster
// stops at the mount points beneath the path that it is asked about.
func (t *Table) Parts(p Place) (parts []Place) {
	if p.Own {
		return []Place{p}
	}
	for _, home := range t.Homes(p.Path) {
		parts = append(parts, Place{Subcluster: home, Path: p.Path})
	}
	for _, m := range t.Beneath(p.Path) {
		for _, home := range m.Subclusters {
			parts = append(parts, Place{Subcluster: home, Path: m.Path})
		}
	}
	return parts
}

// Needs returns, each folder before its entries, the paths that a subcluster must have
// because of mounts, be they its own or stand-ins.
func (t *Table) Needs(subcluster string) []string {
	var paths []string
	for _, m := range t.Mounts {
		if t.involves(m, subcluster) {
			paths = append(paths, Way(m.Path)...)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

func (t *Table) involves(m *record.Mount, subcluster string) bool {
	return slices.Contains(m.Subclusters, subcluster) || t.Host(m.Path) == subcluster
}

// Names returns those of the subclusters, the oldest first.
func (t *Table) Names() (names []string) {
	for _, s := range t.Subclusters {
		names = append(names, s.Name)
	}
	return names
}

// Subcluster returns the one that has a name.
func (t *Table) Subcluster(name string) (*record.Subcluster, error) {
	if i := slices.Index(t.Names(), name); i >= 0 {
		return t.Subclusters[i], nil
	}
	return nil, fault.Newf(fs.ErrNotExist, "there is no subcluster %.100q; there are only: %s", name, strings.Join(t.Names(), ", "))
}

// Issuer returns the subcluster that gave out the number of a job, a schedule or an item
// of trash, or "" if that one is gone.
func (t *Table) Issuer(number uint64) string {
	for _, s := range t.Subclusters {
		if s.Number == record.Issuer(number) {
			return s.Name
		}
	}
	return ""
}

// DefaultWindow is the paper's.
const DefaultWindow = 5 * time.Minute

// Window returns the time over which load is averaged.
func (t *Table) Window() time.Duration {
	return cmp.Or(time.Duration(t.Balancing.GetWindow()), DefaultWindow)
}

// Operation returns the one in the log that has an id, or nil.
func (t *Table) Operation(id uint64) *record.Operation {
	if i := slices.IndexFunc(t.Operations, func(op *record.Operation) bool { return op.Id == id }); i >= 0 {
		return t.Operations[i]
	}
	return nil
}
