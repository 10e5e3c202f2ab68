package datanode

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// writerMemory is about what a porter.Writer holds, unless it codes.
	writerMemory = 32 << 20
	// smallBody bytes need no memory set aside, so that a stream costs little for being open.
	smallBody     = 64 << 10
	renewInterval = 15 * time.Second
)

// Store writes all of body to the path that a ticket is for. It creates the file as create says,
// which need name no path, or else appends. A new file appears whole or not at all. size is that
// of body, or negative if unknown.
func (n *Node) Store(ctx context.Context, signed []byte, create *wire.CreateRequest, body io.Reader, size int64) error {
	t, err := ticket.Check(n.cfg.Credential, signed)
	if err != nil {
		return err
	} else if t.Holder == "" {
		return fault.Newf(fault.ErrUnauthenticated, "the ticket is not for writing")
	}
	in := &intake{node: n, from: body, size: size}
	defer in.close()

	var renewing sync.WaitGroup
	defer renewing.Wait()
	ctx, cancel := context.WithCancel(rpc.WithPatience(n.under(ctx, signed), leaderWait))
	defer cancel()
	var opened *wire.Opened
	if create == nil {
		opened, err = n.cfg.Leader.Append(ctx, &wire.AppendRequest{Path: t.Path, Holder: t.Holder})
	} else {
		create.Path, create.Holder = t.Path, t.Holder
		opened, err = n.cfg.Leader.Create(ctx, create)
	}
	if err != nil {
		return err
	}
	renewing.Go(func() { n.renew(ctx, opened.Lease) })
	w := n.porter.Writer(ctx, opened)
	defer w.Abort()
	in.ctx = ctx
	if _, err := io.Copy(w, in); err != nil {
		return err
	}
	return w.Close()
}

// reserve waits for the memory to store a body.
func (n *Node) reserve(ctx context.Context, size int64) (release func(), err error) {
	if size < 0 || size > writerMemory {
		size = writerMemory
	}
	if err := n.bodies.Acquire(ctx, size); err != nil {
		return nil, err
	}
	if err := n.memory.Acquire(ctx, size); err != nil {
		n.bodies.Release(size)
		return nil, err
	}
	return func() {
		n.memory.Release(size)
		n.bodies.Release(size)
	}, nil
}

func (n *Node) renew(ctx context.Context, lease *wire.Lease) {
	for {
		select {
		case <-time.After(renewInterval):
			// A writer whose lease has lapsed finds out at its next commit.
			_, _ = n.cfg.Leader.Renew(ctx, &wire.RenewRequest{Leases: []*wire.Lease{lease}})
		case <-ctx.Done():
			return
		}
	}
}

// An intake reads a body only while the tenant can spare the node, and more than a little of it
// only once there is memory for that.
type intake struct {
	ctx        context.Context
	node       *Node
	from       io.Reader
	size, read int64
	release    func()
}

func (in *intake) Read(p []byte) (n int, err error) {
	if in.read > smallBody && in.release == nil {
		if in.release, err = in.node.reserve(in.ctx, in.size); err != nil {
			return 0, err
		}
	}
	if err := in.node.awaitIdle(in.ctx); err != nil {
		return 0, err
	}
	n, err = in.from.Read(p)
	in.read += int64(n)
	return n, err
}

func (in *intake) close() {
	if in.release != nil {
		in.release()
	}
}
