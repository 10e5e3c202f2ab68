package fusefs

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
)

// What statfs shows where no quota sets a limit.
const (
	nominalSpace = 1 << 50
	nominalNames = 1 << 32
)

func typeOf(info *client.FileInfo) uint32 {
	if info.IsDir() {
		return syscall.S_IFDIR
	}
	return syscall.S_IFREG
}

// fileMode drops the setuid and setgid bits, which a cluster does not keep.
func fileMode(mode uint32) fs.FileMode {
	if mode&syscall.S_ISVTX != 0 {
		return fs.FileMode(mode).Perm() | fs.ModeSticky
	}
	return fs.FileMode(mode).Perm()
}

func (n *node) describe(out *fuse.Attr) {
	n.mu.Lock()
	info, size, modified := n.info, uint64(max(n.info.Size(), n.end)), n.written
	n.mu.Unlock()
	if modified.IsZero() {
		modified = info.ModTime()
	}
	*out = fuse.Attr{
		Ino: n.StableAttr().Ino, Mode: typeOf(info) | uint32(info.Mode().Perm()),
		Size: size, Blocks: (size + 511) / 512, Blksize: requestSize,
		Nlink: 1, // for a folder, this tells find that subfolders are not counted
		Owner: fuse.Owner{Uid: n.v.owners.users.id(info.Owner()), Gid: n.v.owners.groups.id(info.Group())},
	}
	if info.Mode()&fs.ModeSticky != 0 {
		out.Mode |= syscall.S_ISVTX
	}
	out.SetTimes(&modified, &modified, &modified)
}

// Access asks the server, which alone knows who is an admin or in a group.
func (n *node) Access(request context.Context, mask uint32) syscall.Errno {
	if info, _ := n.state(); mask&unix.X_OK != 0 && !info.IsDir() && info.Mode()&0o111 == 0 {
		return syscall.EACCES // even for an admin
	}
	ctx, done := n.v.heed(request)
	defer done()
	return n.v.errno(n.at("", func(p string) error { return n.v.CheckAccess(ctx, p, mask) }))
}

func (n *node) Setattr(request context.Context, f gofs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	ctx, done := n.v.heed(request)
	defer done()
	defer n.v.changes.Add(1)
	if size, ok := in.GetSize(); ok {
		if err := n.resize(ctx, f, int64(size)); err != nil {
			return n.v.errno(stale(err))
		}
	}
	if _, ok := in.GetMTime(); ok {
		// A later commit would set the time anew.
		if err := n.sync(); err != nil {
			return n.v.errno(err)
		}
	}
	err := n.at("", func(p string) error { return n.setAttributes(ctx, p, in) })
	n.describe(&out.Attr)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return syscall.EPERM
	case errors.Is(err, fs.ErrNotExist) && n.removed.Load():
		return 0
	}
	return n.v.errno(stale(err))
}

func (n *node) setAttributes(ctx context.Context, p string, in *fuse.SetAttrIn) error {
	err := n.refresh(ctx, p) // so as not to change a file that has taken n's name
	if err != nil {
		return err
	}
	info, _ := n.state()
	var owner, group string
	if uid, ok := in.GetUID(); ok {
		owner, err = n.v.owners.users.change(info.Owner(), uid)
	}
	if gid, ok := in.GetGID(); ok && err == nil {
		group, err = n.v.owners.groups.change(info.Group(), gid)
	}
	if err == nil && owner+group != "" {
		err = n.v.c.Chown(ctx, p, owner, group)
	}
	if mode, ok := in.GetMode(); ok && err == nil && fileMode(mode) != info.Mode()&^fs.ModeDir {
		err = n.v.c.Chmod(ctx, p, fileMode(mode))
	}
	if modified, ok := in.GetMTime(); ok && err == nil {
		err = n.v.c.SetModTime(ctx, p, modified)
	}
	if err != nil {
		return err
	}
	return n.refresh(ctx, p)
}

func (n *node) Statfs(request context.Context, out *fuse.StatfsOut) syscall.Errno {
	ctx, done := n.v.heed(request)
	defer done()
	q, err := n.v.Quota(ctx)
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		return n.v.errno(err)
	}
	if q.MaxSpace == 0 {
		q.MaxSpace = q.Space + nominalSpace
	}
	if q.MaxNames == 0 {
		q.MaxNames = q.Names + nominalNames
	}
	const unit = 4096
	free := uint64(max(q.MaxSpace-q.Space, 0) / unit)
	*out = fuse.StatfsOut{
		Bsize: unit, Frsize: unit, NameLen: maxName, Blocks: uint64(q.MaxSpace / unit), Bfree: free, Bavail: free,
		Files: uint64(q.MaxNames), Ffree: uint64(max(q.MaxNames-q.Names, 0)),
	}
	return 0
}
