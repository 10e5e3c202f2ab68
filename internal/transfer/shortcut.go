package transfer

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

type shortcutKey struct{ node string }

// ErrDetour from a shortcut has the read made over the network after all.
var ErrDetour = errors.New("the shortcut is closed")

// WithShortcut returns a context under which reads from node, which is where this
// process runs, go straight to a handler.
func WithShortcut(ctx context.Context, node string, handle Handler) context.Context {
	return context.WithValue(ctx, shortcutKey{node}, handle)
}

type insideKey struct{ node string }

// WithinNode is WithShortcut for the node's own process, whose writes also skip the network.
func WithinNode(ctx context.Context, node string, handle Handler) context.Context {
	return context.WithValue(WithShortcut(ctx, node, handle), insideKey{node}, handle)
}

// inside is a connection that never leaves the process.
type inside struct{ net.Conn }

// dialInside returns a connection for one exchange with node, if ctx is within that.
func dialInside(ctx context.Context, node string) (*conn, bool) {
	handle, ok := ctx.Value(insideKey{node}).(Handler)
	if !ok {
		return nil, false
	}
	near, far := net.Pipe()
	go Serve(ctx, inside{far}, handle) // ends once near is closed, and the disk has answered
	return newConn(inside{near}), true
}

// readDirectly is Read without a connection. Like one over the network, it can be
// given up while the handler waits for its disk.
func readDirectly(ctx context.Context, handle Handler, req *wire.TransferRequest, p []byte) (int, error) {
	to, done := &filler{room: p}, make(chan error, 1)
	go func() { done <- handle(ctx, req, to) }() // ends when the disk answers
	patience := time.NewTicker(stall)
	defer patience.Stop()
	for seen := 0; ; {
		select {
		case err := <-done:
			return to.close(), err
		case <-ctx.Done():
			return to.close(), context.Cause(ctx)
		case <-patience.C:
			before := seen
			if seen = to.count(); seen == before {
				return to.close(), os.ErrDeadlineExceeded
			}
		}
	}
}

// A filler writes to memory until that is taken back.
type filler struct {
	mu   sync.Mutex
	room []byte
	n    int
}

func (f *filler) Read([]byte) (int, error) { return 0, io.EOF }

func (f *filler) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(p) > len(f.room) {
		return 0, io.ErrShortBuffer
	}
	f.room, f.n = f.room[copy(f.room, p):], f.n+len(p)
	return len(p), nil
}

func (f *filler) count() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.n
}

func (f *filler) close() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.room = nil
	return f.n
}
