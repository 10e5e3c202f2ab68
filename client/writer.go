package client

import (
	"cmp"
	"context"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// abortTimeout is short: the lease ends by itself if the server is away.
const abortTimeout = 2 * time.Second

// CreateOptions say how to make a file. The zero value gives the defaults.
type CreateOptions struct {
	Mode      fs.FileMode // 0644
	Replicas  int         // 3
	BlockSize int64       // 128 MiB; for a coded file, rounded down to whole stripes
	// Coding is by default that of the folder, unless Replicas is set.
	Coding *Coding
	// Overwrite replaces a file of the same name. Without it, that is an error.
	Overwrite bool
}

// A Writer adds to one file, which nobody else can write meanwhile unless it is
// from AppendShared. It holds up to 32 MiB in memory, or for a coded file up to
// 96 MiB of shards, and carries on when nodes fail. After any error it takes
// no more, and the file stays as it was at some point since the last Sync.
// A Writer is not safe for concurrent use.
type Writer struct {
	name     string
	original uint64 // the file that is being recoded, if any
	sender   *sender
	cancel   context.CancelFunc
	filling  *segment
	spare    *segment   // belongs to the sender while sending is set
	sending  chan error // gets the outcome of the segment on its way
	err      error
	closed   bool
}

// Create starts a new file, along with any missing parents; opts may be nil.
// Nothing shows under the name until the first Sync or Close, and a file that is
// there stays whole until then. ctx governs all that is done with the Writer.
func (c *Client) Create(ctx context.Context, name string, opts *CreateOptions) (*Writer, error) {
	return c.create(ctx, "create", name, opts, false)
}

func (c *Client) create(ctx context.Context, op, name string, opts *CreateOptions, recode bool) (*Writer, error) {
	o := cmp.Or(opts, &CreateOptions{})
	return c.openWriter(ctx, op, name, func(abs string) (*wire.Opened, error) {
		return c.files.Create(ctx, &wire.CreateRequest{
			Path: abs, Mode: unixMode(cmp.Or(o.Mode, 0o644)), Replicas: replicaCount(o.Replicas), BlockSize: o.BlockSize, Overwrite: o.Overwrite,
			Coding: o.Coding.encode(), Recode: recode,
		})
	})
}

// Append opens an existing file to add to its end. Readers see what is added
// once it is durable: after a Sync or Close, and every 16 to 32 MiB.
func (c *Client) Append(ctx context.Context, name string) (*Writer, error) {
	return c.openWriter(ctx, "append", name, func(abs string) (*wire.Opened, error) {
		return c.files.Append(ctx, &wire.AppendRequest{Path: abs})
	})
}

// AppendShared opens a file that any number of writers add records to at once,
// and makes it if need be. A record is all that is written before a Sync or Close,
// and may be of any length. When that call succeeds, the record is in the file
// once and whole, after the writer's earlier ones. When it fails, the record is
// there whole or not at all. Nothing marks where records end but what they hold.
func (c *Client) AppendShared(ctx context.Context, name string) (*Writer, error) {
	return c.openWriter(ctx, "append", name, func(abs string) (*wire.Opened, error) {
		return c.files.Append(ctx, &wire.AppendRequest{Path: abs, Shared: true})
	})
}

func (c *Client) openWriter(ctx context.Context, op, name string, open func(abs string) (*wire.Opened, error)) (w *Writer, err error) {
	err = onPath(op, name, func(abs string) error {
		opened, err := open(abs)
		if err != nil {
			return err
		}
		w = c.newWriter(ctx, name, opened)
		c.leases.add(opened.Lease)
		context.AfterFunc(w.sender.ctx, func() { c.leases.remove(opened.Lease) })
		return nil
	})
	return w, err
}

func (c *Client) newWriter(ctx context.Context, name string, opened *wire.Opened) *Writer {
	ctx, cancel := context.WithCancel(ctx)
	w := &Writer{name: name, cancel: cancel, sender: newSender(ctx, c, opened), original: opened.Original}
	w.filling, w.spare = newSegment(opened.Coding.Scheme()), newSegment(opened.Coding.Scheme())
	return w
}

// Write implements io.Writer.
func (w *Writer) Write(p []byte) (n int, err error) {
	for n < len(p) && w.err == nil {
		// A full segment goes only when more follows, so that a file that ends
		// with it is closed by the same commit.
		if w.filling.full() {
			w.startSending()
			continue
		}
		var added int
		added, w.err = w.filling.add(p[n:])
		n += added
	}
	return n, pathError("write", w.name, w.err)
}

func (w *Writer) startSending() {
	if w.finishSending(); w.err != nil {
		return
	}
	segment, sending := w.filling, make(chan error, 1)
	w.filling, w.spare, w.sending = w.spare, segment, sending
	w.filling.reset()
	go func() { sending <- w.sender.send(segment, carryOn) }()
}

func (w *Writer) finishSending() {
	if w.sending != nil {
		w.err, w.sending = cmp.Or(w.err, <-w.sending), nil
	}
}

func (w *Writer) flush(then ending) {
	if w.finishSending(); w.err == nil {
		w.err = w.sender.send(w.filling, then)
		w.filling.free()
		w.spare.free()
	}
}

// Sync returns once all that was written is visible to readers, and would
// survive a loss of power on every machine at once. Until the next Write, the Writer
// then holds no buffers.
func (w *Writer) Sync() error {
	w.flush(publish)
	return pathError("sync", w.name, w.err)
}

// Close syncs the file and frees it for other writers. If it fails, it aborts.
func (w *Writer) Close() error {
	w.flush(closeFile)
	err := w.err
	if err == nil {
		w.closed = true
	}
	w.Abort()
	return pathError("close", w.name, err)
}

// Abort drops what is not durable yet, and with it a new file that was never
// synced. After Close it does nothing, so it can be deferred.
func (w *Writer) Abort() {
	w.cancel()
	w.finishSending()
	if !w.closed {
		w.sender.abort()
	}
	w.filling, w.spare, w.err, w.closed = nil, nil, fs.ErrClosed, true
}
