package fusefs

import (
	"cmp"
	"context"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"golang.org/x/sys/unix"
)

// zeros is what holes are filled with.
var zeros [requestSize]byte

// resize cuts a file or pads it, through f if that is open for writing.
func (n *node) resize(ctx context.Context, f gofs.FileHandle, size int64) (err error) {
	var s *stream
	if h, ok := f.(*handle); ok {
		s = h.stream
	}
	if s == nil { // the right to write is checked, and others are kept out
		n.writing.Lock()
		s, err = n.join(ctx)
		n.writing.Unlock()
		if err != nil {
			return err
		}
		defer func() {
			n.writing.Lock()
			defer n.writing.Unlock()
			err = cmp.Or(err, s.leave())
		}()
	}
	if err := n.cut(s, size); err != nil {
		return err
	}
	defer n.v.streams.relieve()
	return n.pad(ctx, s, size)
}

// pad adds zeros up to size. That may take long, so it lets go of the file between pieces.
func (n *node) pad(ctx context.Context, s *stream, size int64) (err error) {
	for gap := int64(1); gap > 0 && err == nil; {
		n.writing.Lock()
		_, end := n.state()
		if gap = size - end; gap > 0 {
			err = cmp.Or(s.write(zeros[:min(gap, requestSize)]), ctx.Err())
		}
		n.writing.Unlock()
	}
	return err
}

// cut truncates a file that is longer than size. The server does that only to a
// file without a writer, so the stream's is closed and another opened.
func (n *node) cut(s *stream, size int64) error {
	n.writing.Lock()
	defer n.writing.Unlock()
	if _, end := n.state(); end <= size {
		return s.outcome()
	}
	if err := s.sync(); err != nil {
		return err
	} else if s.closed {
		return unix.ESTALE
	}
	ctx := n.v.ctx
	return n.at("", func(p string) error {
		if err := n.refresh(ctx, p); err != nil {
			return err
		}
		// A file that has been made read-only since it was opened could not be opened again.
		if err := n.v.CheckAccess(ctx, p, unix.W_OK); err != nil {
			return err
		}
		var refusal error
		s.do(func() error {
			if err := s.w.Close(); err != nil {
				return err
			}
			refusal = n.truncate(ctx, p, size)
			w, err := n.append(ctx, p)
			if err == nil {
				s.w.cancel()
				s.w = w
			}
			return err
		})
		return cmp.Or(refusal, s.err)
	})
}

// truncate has n stay the file at p, although that gets a new ID.
func (n *node) truncate(ctx context.Context, p string, size int64) error {
	n.mu.Lock()
	n.replacing = true
	n.mu.Unlock()
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.replacing = false
	}()
	if err := n.v.c.Truncate(ctx, p, size); err != nil {
		return err
	}
	info, err := n.v.c.Stat(ctx, p)
	if err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.info, n.former, n.end = info, n.info.ID(), 0
	return nil
}
