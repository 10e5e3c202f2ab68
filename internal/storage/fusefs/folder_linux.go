package fusefs

import (
	"context"
	"syscall"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Lookup runs with the tree's lock held.
func (n *node) Lookup(request context.Context, name string, out *fuse.EntryOut) (*gofs.Inode, syscall.Errno) {
	ctx, done := n.v.heed(request)
	defer done()
	p, err := n.path(name)
	if err != nil {
		return nil, n.v.errno(err)
	}
	info, err := n.v.c.Stat(ctx, p)
	if err != nil {
		return nil, n.v.errno(err)
	}
	return n.adopt(name, info, out), 0
}

func (n *node) Mkdir(request context.Context, name string, mode uint32, out *fuse.EntryOut) (made *gofs.Inode, _ syscall.Errno) {
	ctx, done := n.v.heed(request)
	defer done()
	defer n.v.changes.Add(1)
	err := n.at(name, func(p string) error {
		if err := n.v.c.Mkdir(ctx, p, fileMode(mode)); err != nil {
			return err
		}
		info, err := n.v.c.Stat(ctx, p)
		if err != nil {
			return err
		} else if !info.IsDir() {
			return syscall.EEXIST
		}
		child := n.newChild(info)
		child.describe(&out.Attr)
		made = child.EmbeddedInode()
		return nil
	})
	return made, n.v.errno(err)
}

func (n *node) Unlink(request context.Context, name string) syscall.Errno {
	ctx, done := n.v.heed(request)
	defer done()
	return n.displace(name, func() error {
		return n.at(name, func(p string) error { return n.v.c.Remove(ctx, p) })
	})
}

func (n *node) Rmdir(request context.Context, name string) syscall.Errno {
	return n.Unlink(request, name)
}

// Rename runs with the tree's lock held.
func (n *node) Rename(request context.Context, name string, newParent gofs.InodeEmbedder, newName string, flags uint32) syscall.Errno {
	rename, target := n.v.c.Replace, newParent.(*node)
	if flags == unix.RENAME_NOREPLACE {
		rename = n.v.c.Rename
	} else if flags != 0 {
		return syscall.EINVAL
	}
	ctx, done := n.v.heed(request)
	defer done()
	return target.displace(newName, func() error {
		from, err := n.path(name)
		if err != nil {
			return err
		}
		to, err := target.path(newName)
		if err != nil {
			return err
		}
		return rename(ctx, from, to)
	})
}

// displace makes a change that removes whatever has the name. That is marked first,
// since its writer may hear of the change before we do.
func (n *node) displace(name string, change func() error) syscall.Errno {
	defer n.v.changes.Add(1)
	child := n.child(name)
	if child == nil {
		return n.v.errno(change())
	}
	child.removed.Store(true)
	err := change()
	child.removed.Store(err == nil)
	return n.v.errno(err)
}

// EPERM is what link(2), symlink(2) and mknod(2) give for a file system that has no such thing.

func (*node) Link(context.Context, gofs.InodeEmbedder, string, *fuse.EntryOut) (*gofs.Inode, syscall.Errno) {
	return nil, syscall.EPERM
}

func (*node) Symlink(context.Context, string, string, *fuse.EntryOut) (*gofs.Inode, syscall.Errno) {
	return nil, syscall.EPERM
}

func (n *node) Mknod(request context.Context, name string, mode, _ uint32, out *fuse.EntryOut) (*gofs.Inode, syscall.Errno) {
	if mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, syscall.EPERM
	}
	made, h, _, errno := n.Create(request, name, syscall.O_RDONLY|syscall.O_EXCL, mode, out)
	if errno != 0 {
		return nil, errno
	}
	return made, h.(*handle).Release(request)
}
