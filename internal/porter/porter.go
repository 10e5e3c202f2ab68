// Package porter opens the client's reader and writer to a node that moves data for someone
// else, and so has a file or a lease in place of a path and a user's credential. The package
// client provides it, which keeps that out of the public API.
package porter

import (
	"context"
	"io"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/wire"
)

// A Porter reads and writes as a client.Client does. It renews no lease.
type Porter interface {
	// Reader reads a file up to the size that it had when it was located.
	Reader(context.Context, *wire.LocateResponse) io.ReaderAt
	// Writer is a client.Writer.
	Writer(context.Context, *wire.Opened) Writer
	// Sender returns a function that adds up to wire.MaxSegment bytes to a file as replicas,
	// and returns once they are durable and visible.
	Sender(context.Context, *wire.Opened) func([]byte) error
	Close()
}

// A Writer is a client.Writer.
type Writer interface {
	io.WriteCloser
	Abort()
}

// New returns a Porter for the node whose credential is own.
var New func(files wire.FilesClient, own *auth.Credential) Porter
