package meta

import (
	"cmp"
	"context"
	"io/fs"
	"path"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
)

// mayRead lets a call look at p, unless that lies in another subcluster, and counts it as load.
func (m *Manager) mayRead(v *journal.View, who auth.Identity, p string) error {
	return m.counted(v, p, m.mounts.Read(v, who, p))
}

// mayChange is mayRead for a change, which must also wait while p is frozen.
func (m *Manager) mayChange(v *journal.View, who auth.Identity, p string) error {
	return m.counted(v, p, m.mounts.Write(v, who, p))
}

func (m *Manager) counted(v *journal.View, p string, refusal error) error {
	if refusal == nil && m.mounts.Federated() {
		m.load.count(time.Now(), m.mounts.At(v).Window(), p)
	}
	return refusal
}

// view calls fn if the caller may look at p here.
func (m *Manager) view(ctx context.Context, p string, fn func(*journal.View) error) error {
	return m.journal.View(func(v *journal.View) error {
		if err := m.mayRead(v, auth.Caller(ctx), p); err != nil {
			return err
		}
		return fn(v)
	})
}

// walk is namespace.Walk up to the borders of the subcluster.
func (m *Manager) walk(v *journal.View, who auth.Identity, top string, visit func(string, namespace.Entry) error) error {
	t := m.mounts.At(v)
	return namespace.Walk(v, who, top, func(p string, e namespace.Entry) error {
		if t.Skips(m.mounts.Self(), who, top, p) {
			return fs.SkipDir
		}
		return visit(p, e)
	})
}

// hider returns whether a listing of dir is to leave out a name. A router gets the stand-ins
// for mount points, but of a spread folder only those names that are hashed to here.
func (m *Manager) hider(v *journal.View, who auth.Identity, dir string) func(name string) bool {
	t, self := m.mounts.At(v), m.mounts.Self()
	switch {
	case who.Federated && t.Spread(dir):
		return func(name string) bool { return t.Host(path.Join(dir, name)) != self }
	case who.Federated || t.Version == 0:
		return func(string) bool { return false }
	}
	return func(name string) bool { return t.Skips(self, who, dir, path.Join(dir, name)) }
}

// subject returns the path that the file without a name under a lease is meant for, if any.
func subject(v *journal.View, lease *record.Lease) string {
	if file := cmp.Or(lease.Feeds, lease.Recodes); file != 0 {
		_, p, _ := namespace.Find(v, file) // one that is gone has none
		return p
	}
	return lease.Destination
}

// An Unnamed is an open file that has no name.
type Unnamed struct {
	namespace.Entry
	Lease   *record.Lease
	Subject string // the path that it is to take, or of the file that it feeds or recodes
}

// UnnamedIn returns those that are meant for dir or a path under it.
func UnnamedIn(v *journal.View, dir string) (files []Unnamed) {
	for key, lease := range journal.Scan[record.Lease](v, record.Leases) {
		if p := subject(v, lease); p != "" && mount.Within(p, dir) {
			files = append(files, Unnamed{namespace.FindAnywhere(v, key.NumAfter(record.Leases)), lease, p})
		}
	}
	return files
}

// EndLease closes a file that has moved to another subcluster, where its writer goes on.
func (m *Manager) EndLease(tx *journal.Tx, file uint64) { m.endLease(tx, file) }

// AdoptLease lets the writer of a file that has come from another subcluster go on. Any
// segment that it had under way, it finds to be stale and sends again.
func AdoptLease(tx *journal.Tx, file uint64, lease *record.Lease) {
	lease.Federated = true
	if putLease(tx, file, lease); lease.Feeds != 0 {
		tx.Put(record.Feeders.Num(lease.Feeds).Num(file), &record.Mark{})
	}
}

// Whole reports whether a file has all the copies or shards that the subcluster can give it.
// As everywhere, a node counts until it is dead.
func Whole(v *journal.View, cluster *topology.Map, file uint64) bool {
	return checkCopies(v, cluster, file, func(string) bool { return false }) == nil
}
