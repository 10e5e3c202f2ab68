package workspace

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// walk is namespace.Walk up to the borders of the subcluster.
func (f Files) walk(v *journal.View, who auth.Identity, top string, visit func(string, namespace.Entry) error) error {
	t := f.Mounts.At(v)
	return namespace.Walk(v, who, top, func(p string, e namespace.Entry) error {
		if t.Skips(f.Mounts.Self(), who, top, p) {
			return fs.SkipDir
		}
		return visit(p, e)
	})
}

// inspect tells what this subcluster has at one of an inspection's names.
func (f Files) inspect(v *journal.View, who auth.Identity, req *wire.Inspection, name string, tell func(*wire.Finding) error) error {
	if req.Kind == wire.Inspection_TABLES {
		return f.inspectTables(v, req, name, tell)
	}
	if err := f.Mounts.ReadTree(v, who, name, req.Operation); err != nil {
		return err
	}
	switch cluster := f.Cluster(); req.Kind {
	case wire.Inspection_ACCESS:
		return f.CheckRead(v, who, name)
	case wire.Inspection_INHERITANCE:
		return tell(&wire.Finding{Inheritance: f.Inheritance(v, who, name)})
	case wire.Inspection_DIGESTS:
		digests := map[string]uint64{}
		err := f.digest(v, who, name, name, digests)
		for dir, digest := range digests {
			if err == nil {
				err = tell(&wire.Finding{Path: dir, Digest: digest})
			}
		}
		return err
	default:
		return f.walk(v, who, name, func(p string, file namespace.Entry) error {
			if file.Dir {
				return nil
			} else if err := namespace.Allow(who, file, p, namespace.Read); err != nil {
				return err
			}
			return tell(&wire.Finding{Path: p, Blocks: splitsOf(v, cluster, p, file)})
		})
	}
}

func (f Files) inspectTables(v *journal.View, req *wire.Inspection, name string, tell func(*wire.Finding) error) (err error) {
	var tables []*record.Table
	// A list is of use whichever side of a publication it is from.
	if name == "" {
		tables = f.Catalog.List(v)
	} else if err = f.Mounts.ReadTree(v, auth.Admin, mount.TablePath(name), req.Operation); err == nil {
		tables = append(tables, f.Catalog.Get(v, name))
	}
	for _, t := range tables {
		if t != nil && err == nil {
			err = tell(&wire.Finding{Table: t})
		}
	}
	return err
}

// digest adds to the number of each folder at or under top that holds files, under the name
// that it has if top is called shown. A file at top counts for itself. The numbers of a
// folder's parts in several subclusters add up.
func (f Files) digest(v *journal.View, who auth.Identity, top, shown string, digests map[string]uint64) error {
	err := f.walk(v, who, top, func(at string, e namespace.Entry) error {
		if e.Dir {
			return nil
		} else if at != top {
			at = path.Dir(at)
		}
		sum := sha256.Sum256(fmt.Append(nil, e.Id, e.Size))
		digests[rebase(at, top, shown)] += binary.LittleEndian.Uint64(sum[:])
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// rebase returns what p, which lies within from, is called if that is called to.
func rebase(p, from, to string) string { return path.Join(to, p[len(from):]) }

// Digests has a number for each folder at or under p that holds files, or for the file
// that p is. It changes when one of those is added, removed, replaced or appended to.
func (f Files) Digests(v *journal.View, who auth.Identity, p string) (map[string]uint64, error) {
	t, digests := f.Mounts.At(v), map[string]uint64{}
	at := place(t, f.Mounts.Self(), who, p)
	for _, part := range t.Parts(at) {
		if who.Federated = !at.Own; part.Subcluster != f.Mounts.Self() {
			return nil, fault.ErrElsewhere
		} else if err := f.digest(v, who, part.Path, rebase(part.Path, at.Path, p), digests); err != nil {
			return nil, err
		}
	}
	return digests, nil
}

// Real returns the path that p leads to, through any aliases.
func (f Files) Real(v *journal.View, p string) string { return realPath(f.Mounts.At(v), p) }

func realPath(t *mount.Table, p string) string {
	if at := t.Resolve(p); !at.Own || t.Holds(at.Subcluster, at.Path) {
		return at.Path
	}
	return p
}
