package fusefs

import (
	"context"
	"syscall"
	"time"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
)

// dots is how many entries come before a folder's own: "." and "..".
const dots = 2

// A listing is an open folder, with the entries that it had when it was first read since
// it was opened or rewound. go-fuse makes one call on it at a time.
type listing struct {
	n       *node
	entries []*client.FileInfo
	next    uint64
	asked   time.Time // zero until there are entries
	changes uint64    // the volume's, at that time
}

var _ interface {
	gofs.FileLookuper
	gofs.FileReaddirenter
	gofs.FileSeekdirer
} = (*listing)(nil)

// OpendirHandle lists nothing, since programs also open a folder just to sync it or to work in it.
func (n *node) OpendirHandle(request context.Context, _ uint32) (gofs.FileHandle, uint32, syscall.Errno) {
	return &listing{n: n}, 0, n.Access(request, unix.R_OK)
}

func (l *listing) Seekdir(_ context.Context, offset uint64) syscall.Errno {
	if l.next = offset; offset == 0 {
		l.entries, l.asked = nil, time.Time{}
	}
	return 0
}

func (l *listing) fetch(request context.Context) error {
	ctx, done := l.n.v.heed(request)
	defer done()
	asked, changes := time.Now(), l.n.v.changes.Load()
	return l.n.at("", func(p string) error {
		entries, err := l.n.v.c.ReadDir(ctx, p)
		if err == nil {
			l.entries, l.asked, l.changes = entries, asked, changes
		}
		return err
	})
}

func (l *listing) Readdirent(request context.Context) (*fuse.DirEntry, syscall.Errno) {
	if l.asked.IsZero() {
		// The C library takes ENOENT for the end, so a folder that another client has renamed would seem empty.
		if err := l.fetch(request); err != nil {
			return nil, l.n.v.errno(stale(err))
		}
	}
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
