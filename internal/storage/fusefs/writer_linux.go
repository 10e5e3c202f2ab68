package fusefs

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
)

// A writer outlives the request that has opened it.
type writer struct {
	*client.Writer
	cancel context.CancelFunc
}

func (w writer) abort() {
	w.Abort()
	w.cancel()
}

// openWriter calls open, which ctx can end only until it has returned.
func (v *volume) openWriter(ctx context.Context, open func(life context.Context) (*client.Writer, error)) (writer, error) {
	life, cancel := context.WithCancel(v.ctx)
	defer context.AfterFunc(ctx, cancel)()
	w, err := open(life)
	if err != nil {
		cancel()
	}
	return writer{w, cancel}, err
}

// create makes an empty file at p. A mode of 0 is meant as it is.
func (v *volume) create(ctx context.Context, p string, opts client.CreateOptions) (w writer, info *client.FileInfo, err error) {
	mode := opts.Mode
	opts.Mode = cmp.Or(mode, 0o200)
	if w, err = v.openWriter(ctx, func(life context.Context) (*client.Writer, error) { return v.c.Create(life, p, &opts) }); err != nil {
		return w, nil, err
	}
	defer context.AfterFunc(ctx, w.cancel)()
	if err = w.Sync(); err == nil && mode != opts.Mode {
		err = v.c.Chmod(ctx, p, mode)
	}
	if err == nil {
		info, err = v.c.Stat(ctx, p)
	}
	if err != nil {
		w.abort()
	}
	return w, info, err
}

// join returns the node's stream, which it opens if need be. It needs n.writing.
func (n *node) join(ctx context.Context) (*stream, error) {
	if s := n.stream; s != nil {
		if errno := n.Access(ctx, unix.W_OK); errno != 0 {
			return nil, errno
		}
		s.users++
		return s, nil
	}
	var w writer
	err := n.at("", func(p string) (err error) {
		if w, err = n.v.openWriter(ctx, func(life context.Context) (*client.Writer, error) { return n.v.c.Append(life, p) }); err != nil {
			return err
		}
		// Only now can the file's length not change.
		if err = n.refresh(ctx, p); err != nil {
			w.abort()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return n.begin(w)
}

// begin makes w the node's stream. It needs n.writing.
func (n *node) begin(w writer) (*stream, error) {
	info, _ := n.state()
	s := &stream{n: n, w: w, users: 1, coded: info.Coding() != nil}
	if !n.v.streams.add(s) {
		w.abort()
		return nil, syscall.ENOTCONN
	}
	n.stream = s
	return s, nil
}

// sync makes durable all that has been written to n.
func (n *node) sync(ctx context.Context) error {
	n.writing.Lock()
	defer n.writing.Unlock()
	if n.stream == nil {
		return nil
	}
	return n.stream.sync(ctx)
}

// truncate empties a file by putting a new one like it in its place.
func (n *node) truncate(ctx context.Context, size int64) (err error) {
	n.writing.Lock()
	defer n.writing.Unlock()
	s := n.stream
	if s == nil { // the right to write is checked, and others are kept out
		if s, err = n.join(ctx); err != nil {
			return err
		}
		defer func() { err = cmp.Or(err, s.leave()) }()
	}
	if _, current := n.state(); size == current {
		return nil
	} else if size != 0 {
		return syscall.EOPNOTSUPP
	}
	return n.at("", func(p string) error { return n.replace(ctx, p, s) })
}

func (n *node) replace(ctx context.Context, p string, s *stream) error {
	if err := n.refresh(ctx, p); err != nil {
		return err
	}
	n.mu.Lock()
	old := n.info
	n.replacing = true
	n.mu.Unlock()

	opts := client.CreateOptions{Mode: old.Mode(), BlockSize: old.BlockSize(), Coding: old.Coding(), Overwrite: true}
	if opts.Coding == nil {
		opts.Replicas = old.Replicas()
	}
	w, info, err := n.v.create(ctx, p, opts)

	n.mu.Lock()
	if n.replacing = false; err == nil {
		n.info, n.former, n.end, n.written = info, old.ID(), 0, time.Time{}
	}
	n.mu.Unlock()
	if err != nil {
		return err
	}
	s.w.abort()
	s.w = w
	n.v.streams.note(s, 0)
	// These are kept as far as the user may, as by an editor that saves a file.
	if info.Group() != old.Group() {
		_ = n.v.c.Chown(ctx, p, "", old.Group())
	}
	if info.Owner() != old.Owner() {
		_ = n.v.c.Chown(ctx, p, old.Owner(), "")
	}
	return nil
}
