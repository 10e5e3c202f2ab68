package fusefs

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"path"
	"syscall"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fallow/fallow/client"
)

// A handle is an open file, shared by the descriptors that are duplicates of one.
type handle struct {
	n      *node
	flags  uint32
	reader *reader
	stream *stream // nil unless it is open for writing
}

var _ interface {
	gofs.FileFlusher
	gofs.FileReader
	gofs.FileReleaser
	gofs.FileWriter
} = (*handle)(nil)

func (n *node) newHandle(flags uint32) *handle {
	n.handles.Add(1)
	return &handle{n: n, flags: flags, reader: newReader(n)}
}

func (h *handle) writes() bool { return h.flags&syscall.O_ACCMODE != syscall.O_RDONLY }

// caching keeps writers away from the page cache. So the kernel refuses them a
// shared mapping, whose pages it would write back in any order.
func (h *handle) caching() uint32 {
	if h.writes() {
		return fuse.FOPEN_DIRECT_IO
	}
	return fuse.FOPEN_NOFLUSH
}

// Open never sees O_TRUNC, for which the kernel goes on to call Setattr.
func (n *node) Open(request context.Context, flags uint32) (gofs.FileHandle, uint32, syscall.Errno) {
	h := n.newHandle(flags)
	before, _ := n.state()
	ctx, done := n.v.heed(request)
	defer done()
	var err error
	if h.writes() {
		n.writing.Lock()
		h.stream, err = n.join(ctx)
		n.writing.Unlock()
	} else {
		err = h.reader.open(ctx)
	}
	if err != nil {
		_ = h.Release(request)
		return nil, 0, n.v.errno(stale(err))
	}
	if now, _ := n.state(); now.Size() != before.Size() {
		n.outdate()
	}
	return h, h.caching(), 0
}

// Create gives the file its name at once, so that every other call finds it.
func (n *node) Create(request context.Context, name string, flags, mode uint32, out *fuse.EntryOut) (*gofs.Inode, gofs.FileHandle, uint32, syscall.Errno) {
	ctx, done := n.v.heed(request)
	defer done()
	defer n.v.changes.Add(1)
	var w writer
	var info *client.FileInfo
	err := n.at(name, func(p string) (err error) {
		// The server would bring back a folder that another client has removed or renamed.
		if err := n.refresh(ctx, path.Dir(p)); err != nil {
			return err
		}
		w, info, err = n.v.create(ctx, p, fileMode(mode))
		return err
	})
	if errors.Is(err, fs.ErrExist) && flags&syscall.O_EXCL == 0 {
		err = syscall.ESTALE // another client was first, and the kernel is to open its file
	}
	if err != nil {
		return nil, nil, 0, n.v.errno(err)
	}
	child := n.newChild(info)
	child.writing.Lock()
	defer child.writing.Unlock()
	s, err := child.begin(w)
	if err == nil && flags&syscall.O_ACCMODE == syscall.O_RDONLY {
		s, err = nil, s.leave()
	}
	if err != nil {
		return nil, nil, 0, n.v.errno(err)
	}
	h := child.newHandle(flags)
	h.stream = s
	child.describe(&out.Attr)
	return child.EmbeddedInode(), h, h.caching(), 0
}

func (h *handle) Read(request context.Context, p []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	ctx, done := h.n.v.heed(request)
	defer done()
	n, err := h.reader.read(ctx, p, offset)
	return fuse.ReadResultData(p[:n]), h.n.v.errno(stale(err))
}

// atEnd is the offset of a write with O_APPEND.
const atEnd = math.MaxInt64

func (h *handle) Write(request context.Context, p []byte, offset int64) (uint32, syscall.Errno) {
	if h.stream == nil {
		return 0, syscall.EBADF
	}
	defer h.n.v.streams.relieve()
	if _, size := h.n.state(); offset > size && offset != atEnd {
		ctx, done := h.n.v.heed(request)
		defer done()
		if err := h.n.pad(ctx, h.stream, offset); err != nil {
			return 0, h.n.v.errno(err)
		}
	}
	if err := h.write(p, offset); err != nil {
		return 0, h.n.v.errno(err)
	}
	return uint32(len(p)), 0
}

func (h *handle) write(p []byte, offset int64) error {
	h.n.writing.Lock()
	defer h.n.writing.Unlock()
	if err := h.stream.outcome(); err != nil {
		return err
	}
	if _, size := h.n.state(); offset != size && offset != atEnd {
		return syscall.EOPNOTSUPP
	}
	if err := h.stream.write(p); err != nil || h.flags&syscall.O_DSYNC == 0 {
		return err
	}
	return h.stream.sync()
}

// Flush comes with each close of a descriptor, and more may be written after it.
func (h *handle) Flush(context.Context) syscall.Errno {
	if h.stream == nil {
		return 0
	}
	h.n.writing.Lock()
	defer h.n.writing.Unlock()
	return h.n.v.errno(h.stream.sync())
}

// Fsync has nothing to do for a folder, whose changes are durable at once.
func (n *node) Fsync(request context.Context, f gofs.FileHandle, _ uint32) syscall.Errno {
	if h, ok := f.(*handle); ok && h.stream != nil {
		return h.Flush(request)
	}
	return n.v.errno(n.sync())
}

// Release comes some time after the last close has returned.
func (h *handle) Release(context.Context) syscall.Errno {
	defer h.n.handles.Add(-1)
	h.reader.close()
	if h.stream == nil {
		return 0
	}
	h.n.writing.Lock()
	defer h.n.writing.Unlock()
	return h.n.v.errno(h.stream.leave())
}
