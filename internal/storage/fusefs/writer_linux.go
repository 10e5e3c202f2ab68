package fusefs

import (
	"cmp"
	"context"
	"io/fs"
	"syscall"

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
func (v *volume) create(ctx context.Context, p string, mode fs.FileMode) (w writer, info *client.FileInfo, err error) {
	opts := client.CreateOptions{Mode: cmp.Or(mode, 0o200)}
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

// append opens n, which is at p.
func (n *node) append(ctx context.Context, p string) (writer, error) {
	w, err := n.v.openWriter(ctx, func(life context.Context) (*client.Writer, error) { return n.v.c.Append(life, p) })
	if err != nil {
		return w, err
	}
	// Only now can the file's length not change.
	if err = n.refresh(ctx, p); err != nil {
		w.abort()
	}
	return w, err
}

// join returns the node's stream, which it opens if need be. It needs n.writing.
func (n *node) join(ctx context.Context) (*stream, error) {
	if s := n.stream; s != nil {
		if err := n.at("", func(p string) error { return n.v.CheckAccess(ctx, p, unix.W_OK) }); err != nil {
			return nil, err
		}
		s.users++
		return s, nil
	}
	var w writer
	err := n.at("", func(p string) (err error) {
		w, err = n.append(ctx, p)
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
func (n *node) sync() error {
	n.writing.Lock()
	defer n.writing.Unlock()
	if n.stream == nil {
		return nil
	}
	return n.stream.sync()
}
