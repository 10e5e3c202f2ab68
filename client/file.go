package client

import (
	"context"
	"io"
	"io/fs"
	"slices"
	"sync/atomic"

	"github.com/fallow/fallow/internal/wire"
)

// Read fetches more at a time the longer it goes on without a seek.
const (
	minReadAhead = 64 << 10
	maxReadAhead = 4 << 20
)

// A File is a file open for reading. It keeps the size that it had when it was
// opened, and follows the file through renames. Every byte is checked against
// its checksum. Only ReadAt may be called concurrently.
type File struct {
	name   string
	info   *FileInfo
	blocks *blockReader
	closed atomic.Bool

	offset      int64
	window      []byte // the file's bytes from windowStart
	windowStart int64
}

// Open opens a file for reading. ctx governs all that is done with it.
func (c *Client) Open(ctx context.Context, name string) (*File, error) {
	f, err := c.open(ctx, name)
	if err == nil && f.info.IsDir() {
		return nil, pathError("open", name, ErrIsDir)
	}
	return f, err
}

func (c *Client) open(ctx context.Context, name string) (f *File, err error) {
	err = onPath("open", name, func(abs string) error {
		located, err := c.files.Locate(ctx, &wire.LocateRequest{Path: abs})
		if err == nil {
			f = &File{name: name, info: &FileInfo{located.Info}, blocks: newBlockReader(ctx, c, located)}
		}
		return err
	})
	return f, err
}

// Stat returns a *FileInfo for the file as it was opened.
func (f *File) Stat() (fs.FileInfo, error) { return f.info, nil }

// Close implements io.Closer.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return pathError("close", f.name, fs.ErrClosed)
	}
	return nil
}

// ReadAt implements io.ReaderAt. It fetches only the range asked for.
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	switch {
	case f.closed.Load():
		return 0, pathError("read", f.name, fs.ErrClosed)
	case offset < 0:
		return 0, pathError("read", f.name, fs.ErrInvalid)
	}
	want := int(min(int64(len(p)), max(f.info.Size()-offset, 0)))
	for n < want {
		got, err := f.blocks.readSome(p[n:want], offset+int64(n))
		if err != nil {
			return n, pathError("read", f.name, err)
		}
		n += got
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// Read implements io.Reader.
func (f *File) Read(p []byte) (int, error) {
	ahead, err := f.ahead()
	n := copy(p, ahead)
	f.offset += int64(n)
	return n, err
}

// WriteTo implements io.WriterTo.
func (f *File) WriteTo(w io.Writer) (total int64, err error) {
	for f.offset < f.info.Size() {
		ahead, err := f.ahead()
		if err != nil {
			return total, err
		}
		n, err := w.Write(ahead)
		f.offset, total = f.offset+int64(n), total+int64(n)
		if err != nil {
			return total, err
		}
	}
	return total, nil
}

// ahead returns some bytes from the current offset, or an error.
func (f *File) ahead() ([]byte, error) {
	at := f.offset - f.windowStart
	switch {
	case f.closed.Load():
		return nil, pathError("read", f.name, fs.ErrClosed)
	case f.offset >= f.info.Size():
		return nil, io.EOF
	case at >= 0 && at < int64(len(f.window)):
		return f.window[at:], nil
	}
	length := minReadAhead
	if at == int64(len(f.window)) {
		length = min(max(4*len(f.window), minReadAhead), maxReadAhead)
	}
	length = int(min(int64(length), f.info.Size()-f.offset))
	buf := slices.Grow(f.window[:0], length)[:length]
	n, err := f.ReadAt(buf, f.offset)
	f.window, f.windowStart = buf[:n], f.offset
	if n > 0 {
		return f.window, nil // an error will come again when it is reached
	}
	return nil, err
}

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.info.Size()
	default:
		offset = -1
	}
	if offset < 0 {
		return 0, pathError("seek", f.name, fs.ErrInvalid)
	}
	f.offset = offset
	return offset, nil
}
