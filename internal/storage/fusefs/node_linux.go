package fusefs

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unicode/utf8"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fallow/fallow/client"
)

const (
	maxName = 255
	maxPath = 4096
	rootID  = 1 // in every subcluster
)

// A node is a file or folder under one name. A folder that has two paths has two
// nodes with one inode number, since the kernel allows a folder only one parent.
type node struct {
	gofs.Inode
	v *volume

	handles atomic.Int32
	removed atomic.Bool // through this mount, or about to be

	writing sync.Mutex // held while a stream of the node is used
	stream  *stream    // nil unless the file is open for writing

	mu        sync.Mutex
	info      *client.FileInfo // the latest
	end       int64            // of what has been written here, durable or not
	written   time.Time        // zero unless something is yet to be synced
	replacing bool             // the file is being truncated, which gives it a new ID
	former    uint64           // its ID before the last truncation
}

var _ interface {
	gofs.NodeAccesser
	gofs.NodeCreater
	gofs.NodeFsyncer
	gofs.NodeGetattrer
	gofs.NodeGetxattrer
	gofs.NodeLinker
	gofs.NodeListxattrer
	gofs.NodeLookuper
	gofs.NodeMkdirer
	gofs.NodeMknoder
	gofs.NodeOpendirHandler
	gofs.NodeOpener
	gofs.NodeRemovexattrer
	gofs.NodeRenamer
	gofs.NodeRmdirer
	gofs.NodeSetattrer
	gofs.NodeSetxattrer
	gofs.NodeStatfser
	gofs.NodeSymlinker
	gofs.NodeUnlinker
} = (*node)(nil)

// path returns the cluster's path for name in n, or for n if name is empty. It needs the tree's lock.
func (n *node) path(name string) (string, error) {
	names := []string{name}
	for at := n.EmbeddedInode(); !at.IsRoot(); {
		own, parent := at.Parent()
		if parent == nil {
			return "", fs.ErrNotExist
		}
		names, at = append(names, own), parent
	}
	names = append(names, n.v.Root)
	slices.Reverse(names)
	switch p := path.Join(names...); {
	case len(name) > maxName || len(p) > maxPath:
		return "", syscall.ENAMETOOLONG
	case !utf8.ValidString(name):
		return "", syscall.EILSEQ
	default:
		return p, nil
	}
}

// at calls do with n.path(name), which no rename in this mount changes meanwhile.
func (n *node) at(name string, do func(p string) error) error {
	n.v.tree.RLock()
	defer n.v.tree.RUnlock()
	p, err := n.path(name)
	if err != nil {
		return err
	}
	return do(p)
}

func (n *node) child(name string) *node {
	if inode := n.GetChild(name); inode != nil {
		return inode.Operations().(*node)
	}
	return nil
}

// numberOf returns the inode number for an entry of n. A federation can show the root of
// a subcluster under its own, and find would take two folders of one number for a loop.
func (n *node) numberOf(info *client.FileInfo) uint64 {
	if info.ID() != rootID {
		return info.ID()
	}
	hash := fnv.New64a()
	fmt.Fprint(hash, n.StableAttr().Ino, "/", info.Name())
	return 1<<63 | hash.Sum64()>>2
}

func (n *node) newChild(info *client.FileInfo) *node {
	child := &node{v: n.v, info: info}
	n.NewInode(n.v.ctx, child, gofs.StableAttr{Mode: typeOf(info), Ino: n.numberOf(info), Gen: n.v.generations.Add(1)})
	return child
}

// adopt returns the node for what has been found under name.
func (n *node) adopt(name string, info *client.FileInfo, out *fuse.EntryOut) *gofs.Inode {
	child := n.child(name)
	if child == nil || !child.learn(info) {
		child = n.newChild(info)
	}
	child.describe(&out.Attr)
	return child.EmbeddedInode()
}

// learn takes in what has been found at n's path, and reports whether that is still n.
// Any folder is, since a federation's may answer from another subcluster each time.
func (n *node) learn(info *client.FileInfo) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case info.IsDir() != n.info.IsDir():
		return false
	case !info.IsDir() && info.ID() != n.info.ID():
		return n.replacing || info.ID() == n.former
	case info.Size() >= n.info.Size(): // or else the answer has been overtaken
		n.info = info
	}
	return true
}

// refresh asks the server about n, which is at p.
func (n *node) refresh(ctx context.Context, p string) error {
	info, err := n.v.c.Stat(ctx, p)
	if err == nil && !n.learn(info) {
		return fs.ErrNotExist
	}
	return err
}

// state returns what is known of n, and its size with all that is yet to be synced.
func (n *node) state() (info *client.FileInfo, size int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.info, max(n.info.Size(), n.end)
}

// outdate has the kernel forget n's attributes. It leaves pages alone, and so takes no lock of theirs.
func (n *node) outdate() { _ = n.NotifyContent(-1, 0) }

func (n *node) Getattr(request context.Context, _ gofs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	ctx, done := n.v.heed(request)
	defer done()
	err := n.at("", func(p string) error { return n.refresh(ctx, p) })
	n.describe(&out.Attr)
	switch {
	case errors.Is(err, fs.ErrNotExist) && n.handles.Load() > 0: // an open file outlives its name
		if n.removed.Load() {
			out.Nlink = 0
		}
		return 0
	case n.IsDir():
		return n.v.errno(err)
	}
	return n.v.errno(stale(err))
}
