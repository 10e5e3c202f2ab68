// Package workspace is what jobs need of storage: finding their input, and staging their
// output where nobody sees it until it moves into place in one step. Files does so inside
// the server's own transactions, and Federation across subclusters.
package workspace

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

// Files gives jobs their input and their folders.
type Files struct {
	Cluster func() *topology.Map
	Mounts  *mount.Mirror
	Catalog Catalog
}

// Blocks returns the files that match pattern or lie under a folder that does, each
// as a split for each block, or for each block's worth of appended records. An empty
// file has one. It fails if nothing matches.
func (f Files) Blocks(v *journal.View, who auth.Identity, pattern string) (files [][]*record.Split, err error) {
	paths, err := expand(lister{f.Mounts, v, who}, pattern)
	if err != nil {
		return nil, err
	}
	cluster, seen := f.Cluster(), map[uint64]bool{}
	visit := func(p string, file namespace.Entry) error {
		if seen[file.Id] || file.Dir {
			return nil
		}
		seen[file.Id] = true
		files = append(files, splitsOf(v, cluster, p, file))
		return namespace.Allow(who, file, p, namespace.Read)
	}
	for _, p := range paths {
		if err := f.walk(v, who, p, visit); err != nil {
			return nil, err
		}
	}
	return files, nil
}

// expand returns the paths that match a pattern, and fails if there are none.
func expand(l glob.Lister, pattern string) (paths []string, err error) {
	matches, err := glob.Expand(l, pattern)
	switch {
	case err != nil:
		return nil, err
	case len(matches) == 0 && glob.Has(pattern):
		return nil, fault.Newf(fs.ErrNotExist, "no file matches")
	case len(matches) == 0:
		return nil, fs.ErrNotExist
	}
	for _, m := range matches {
		paths = append(paths, m.Path)
	}
	return paths, nil
}

func splitsOf(v *journal.View, cluster *topology.Map, p string, file namespace.Entry) (splits []*record.Split) {
	if file.Size == 0 {
		return []*record.Split{{Pieces: []*record.Piece{{Path: p, File: file.Id}}}}
	}
	var records *record.Piece // the last split, if that is of appended records
	for e := range blockmap.From(v, file.Id, 0) {
		switch {
		case e.Piece > 0 && records != nil && records.Length+e.Piece <= file.BlockSize:
			records.Length += e.Piece
		case e.Length > 0:
			piece := &record.Piece{Path: p, File: file.Id, Offset: e.Offset, Length: e.Size(), FileSize: file.Size, Block: e.ID}
			splits = append(splits, &record.Split{Pieces: []*record.Piece{piece}, Near: near(cluster, e)})
			if records = nil; e.Piece > 0 {
				records = piece
			}
		}
	}
	return splits
}

// near returns the nodes that hold all of a block, which for a coded one none does.
func near(cluster *topology.Map, e blockmap.Extent) []string {
	if e.Shard != nil {
		return nil
	}
	return cluster.Names(e.Nodes)
}

// CheckRead reports why who could not read all that is at p, if so.
func (f Files) CheckRead(v *journal.View, who auth.Identity, p string) error {
	if err := f.Mounts.Read(v, who, p); errors.Is(err, fault.ErrElsewhere) {
		return err
	}
	return f.walk(v, who, p, func(p string, e namespace.Entry) error { return namespace.Allow(who, e, p, namespace.Read) })
}

// Unreadable returns, in order, the names of the entries of dir that have a block with
// too few sound copies on the nodes that are not gone.
func (f Files) Unreadable(v *journal.View, dir string, gone func(*inventory.Node) bool) (names []string) {
	folder, err := namespace.OpenFolder(v, auth.Admin, dir)
	if err != nil {
		return nil // and its readers will say so
	}
	cluster := f.Cluster()
	there := func(id uint64) bool { return cluster.Node(id) != nil && !gone(cluster.Node(id)) }
	var unreadable func(namespace.Entry) bool
	unreadable = func(file namespace.Entry) bool {
		if file.Dir {
			return slices.ContainsFunc(slices.Collect(namespace.Children(v, file.Id, "")), unreadable)
		}
		for e := range blockmap.From(v, file.Id, 0) {
			parts := slices.DeleteFunc(blockmap.Parts(v, e.ID, e.Block), func(b *record.Block) bool { return !slices.ContainsFunc(b.GetNodes(), there) })
			if len(parts) < max(e.Scheme().Data, 1) {
				return true
			}
		}
		return false
	}
	for file := range namespace.Children(v, folder.Id, "") {
		if unreadable(file) {
			names = append(names, file.Name)
		}
	}
	return names
}

// CheckOutput reports why who could not have a job's output at p, if so.
func (f Files) CheckOutput(v *journal.View, who auth.Identity, p string, overwrite bool) error {
	if namespace.IsSystem(p) {
		return namespace.ErrSystem
	} else if err := f.Mounts.Alter(v, who, p, overwrite); err != nil {
		return err
	}
	return namespace.CheckFolder(v, who, p, policy(overwrite))
}

func policy(overwrite bool) namespace.Policy {
	return namespace.Policy{Parents: true, Replace: overwrite, Tree: overwrite}
}

// Home returns the path of the folder that only the job's owner can enter.
func (Files) Home(job uint64) string { return namespace.JobHome(job) }

// MakeHome makes a job's folder.
func (f Files) MakeHome(tx *journal.Tx, who auth.Identity, job uint64) error {
	return makePrivate(tx, who, f.Home(job))
}

// homesMode lets each user enter the homes that are theirs, and list none.
const homesMode = 0o711

func makePrivate(tx *journal.Tx, who auth.Identity, dir string) error {
	return errors.Join(
		namespace.Mkdir(tx, auth.Admin, path.Dir(dir), homesMode, true),
		namespace.Mkdir(tx, auth.Admin, dir, 0o700, false),
		namespace.SetAttributes(tx, auth.Admin, dir, namespace.Attributes{Owner: &who.Name}),
	)
}

// Remove removes a job's folder, or one in it, and all that is still there. Its owner
// may have done so already.
func (Files) Remove(tx *journal.Tx, dir string) error {
	if err := namespace.Remove(tx, auth.Admin, dir, true); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Inheritance returns the group and the coding that things would get in a folder at destination.
func (Files) Inheritance(v *journal.View, who auth.Identity, destination string) *record.Inode {
	like := &record.Inode{Coding: namespace.CodingFor(v, path.Join(destination, "part"))}
	for _, above := range mount.Way(path.Dir(destination)) {
		if e, err := namespace.Lookup(v, who, above); err == nil {
			like.Group = e.Group
		}
	}
	return like
}

// MakeFolder makes a folder in a job's home, with an Inheritance unless that is nil.
func (Files) MakeFolder(tx *journal.Tx, who auth.Identity, dir string, like *record.Inode) error {
	if err := namespace.Mkdir(tx, who, dir, folderMode, false); err != nil || like == nil {
		return err
	}
	return namespace.SetAttributes(tx, auth.Admin, dir, namespace.Attributes{Group: &like.Group, Coding: &like.Coding})
}

// Move renames from, making any missing parents of to.
func (Files) Move(tx *journal.Tx, who auth.Identity, from, to string, overwrite bool) error {
	return namespace.Rename(tx, who, from, to, policy(overwrite))
}

// Take moves a folder of who's into a job's or a schedule's. It is removed with that, so
// who must be able to remove all that it holds. It fails with fault.ErrElsewhere, having done
// nothing, unless the folder is all here and free to go.
func (f Files) Take(tx *journal.Tx, who auth.Identity, from, to string) error {
	if namespace.IsSystem(from) {
		return namespace.ErrSystem
	} else if err := f.Mounts.Unlink(tx.View, who, from, "taken"); err != nil && who.Federated {
		return fault.ErrElsewhere
	} else if err != nil {
		return err
	}
	if err := namespace.CheckRemove(tx.View, who, from); err != nil {
		return err
	}
	return f.Move(tx, who, from, to, false)
}

// Touch makes an empty file.
func (Files) Touch(tx *journal.Tx, who auth.Identity, p string) error {
	file, err := namespace.Create(tx, who, p, &record.Inode{Mode: 0o644, Replicas: namespace.DefaultReplicas, BlockSize: namespace.DefaultBlockSize}, namespace.Policy{})
	if err != nil {
		return err
	}
	return namespace.Publish(tx, who, file, p, namespace.Policy{})
}

type lister struct {
	mounts *mount.Mirror
	v      *journal.View
	who    auth.Identity
}

func (l lister) Stat(p string) (fs.FileInfo, error) {
	if err := l.mounts.Read(l.v, l.who, p); errors.Is(err, fault.ErrElsewhere) {
		return nil, err
	}
	e, err := namespace.Lookup(l.v, l.who, p)
	return info{e}, err
}

func (l lister) List(p string) (entries []fs.FileInfo, err error) {
	dir, err := namespace.OpenFolder(l.v, l.who, p)
	if err != nil {
		return nil, err
	}
	for e := range namespace.Children(l.v, dir.Id, "") {
		if !l.mounts.At(l.v).Skips(l.mounts.Self(), l.who, p, path.Join(p, e.Name)) {
			entries = append(entries, info{e})
		}
	}
	return entries, nil
}

type info struct{ e namespace.Entry }

func (i info) Name() string       { return i.e.Name }
func (i info) Size() int64        { return i.e.Size }
func (i info) ModTime() time.Time { return time.Unix(0, i.e.Modified) }
func (i info) IsDir() bool        { return i.e.Dir }
func (i info) Sys() any           { return nil }

func (i info) Mode() fs.FileMode {
	if i.e.Dir {
		return fs.ModeDir | fs.FileMode(i.e.Mode).Perm()
	}
	return fs.FileMode(i.e.Mode).Perm()
}
