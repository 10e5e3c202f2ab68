package fusefs

import (
	"context"
	"syscall"
	"time"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fallow/fallow/client"
)

// dots is how many entries come before a folder's own: "." and "..".
const dots = 2

// A listing is an open folder, with the entries that it had when it was opened or
// rewound. go-fuse makes one call on it at a time.
type listing struct {
	n       *node
	entries []*client.FileInfo
	next    uint64
	asked   time.Time
	changes uint64 // the volume's, at that time
}

var _ interface {
	gofs.FileLookuper
	gofs.FileReaddirenter
	gofs.FileSeekdirer
} = (*listing)(nil)

func (n *node) OpendirHandle(request context.Context, _ uint32) (gofs.FileHandle, uint32, syscall.Errno) {
	l := &listing{n: n}
	return l, 0, l.Seekdir(request, 0)
}

func (l *listing) Seekdir(request context.Context, offset uint64) syscall.Errno {
	if l.next = offset; offset > 0 {
		return 0
	}
	ctx, done := l.n.v.asking(request)
	defer done()
	l.asked, l.changes = time.Now(), l.n.v.changes.Load()
	return l.n.v.errno(l.n.at("", func(p string) (err error) {
		l.entries, err = l.n.v.c.ReadDir(ctx, p)
		return err
	}))
}

func (l *listing) Readdirent(context.Context) (*fuse.DirEntry, syscall.Errno) {
	e := &fuse.DirEntry{Name: ".", Mode: syscall.S_IFDIR, Ino: l.n.StableAttr().Ino, Off: l.next + 1}
	switch {
	case l.next >= dots+uint64(len(l.entries)):
		return nil, 0
	case l.next >= dots:
		info := l.entries[l.next-dots]
		e.Name, e.Mode, e.Ino = info.Name(), typeOf(info), l.n.numberOf(info)
		if child := l.n.child(e.Name); child != nil {
			if known, _ := child.state(); known.ID() == info.ID() {
				e.Ino = child.StableAttr().Ino // which a truncation does not change
			}
		}
	case l.next == 1:
		e.Name = ".."
		if _, parent := l.n.Parent(); parent != nil {
			e.Ino = parent.StableAttr().Ino
		}
	}
	l.next++
	return e, 0
}

// Lookup gives the kernel the attributes of the entry just read, which saves it a call
// for each. If they may be out of date it fails, and the entry is listed without.
func (l *listing) Lookup(_ context.Context, name string, out *fuse.EntryOut) (*gofs.Inode, syscall.Errno) {
	i := l.next - dots - 1
	if i >= uint64(len(l.entries)) || l.entries[i].Name() != name || l.changes != l.n.v.changes.Load() || time.Since(l.asked) > cacheTime {
		return nil, syscall.ESTALE
	}
	return l.n.adopt(name, l.entries[i], out), 0
}
