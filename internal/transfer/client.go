package transfer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/wire"
)

// A Client starts exchanges. The zero value is ready, and safe for concurrent use.
type Client struct {
	// Credential is needed only for peers that are sealed.
	Credential *auth.Credential

	pool pool
}

// Close closes the connections that the client keeps.
func (c *Client) Close() { c.pool.close() }

// A HopError says which node of a pipeline failed.
type HopError struct {
	Hop  int
	Node string
	Err  error
}

func (e *HopError) Error() string { return fmt.Sprintf("node %s: %v", e.Node, e.Err) }
func (e *HopError) Unwrap() error { return e.Err }

// An exchange has a connection to itself until it is ended.
type exchange struct {
	*conn
	end func(reusable bool)
}

func (c *Client) begin(ctx context.Context, to *wire.Peer, req *wire.TransferRequest) (exchange, error) {
	way := route{addr: to.GetAddr(), node: to.GetNode(), sealed: to.GetSealed()}
	conn, inside := dialInside(ctx, way.node)
	if !inside {
		var err error
		if conn, err = c.pool.get(ctx, way, c.Credential); err != nil {
			return exchange{}, err
		}
	}
	conn.timeout = stall + time.Duration(len(req.Downstream))*hopStall
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	x := exchange{conn, func(reusable bool) {
		if stop() && reusable && !inside {
			c.pool.put(way, conn)
		} else {
			_ = conn.Close()
		}
	}}
	if err := conn.sendMessage(requestFrame, req); err != nil {
		x.end(false)
		return exchange{}, err
	}
	return x, nil
}

// Read fills p from the block that the peer's token names. On failure, the
// first n bytes are good all the same.
func (c *Client) Read(ctx context.Context, from *wire.Peer, p []byte, offset int64) (n int, err error) {
	req := &wire.TransferRequest{Token: from.GetToken(), Offset: offset, Length: int64(len(p))}
	handle, direct := ctx.Value(shortcutKey{from.GetNode()}).(Handler)
	if direct {
		n, err = readDirectly(ctx, handle, req, p)
	}
	if !direct || errors.Is(err, ErrDetour) {
		var x exchange
		if x, err = c.begin(ctx, from, req); err != nil {
			return 0, &HopError{Node: from.GetNode(), Err: err}
		}
		n, err = x.receive(p)
		x.end(err == nil)
	}
	if err != nil {
		return n, &HopError{Node: from.GetNode(), Err: err}
	}
	return n, nil
}

func (x exchange) receive(p []byte) (n int, err error) {
	for {
		h, err := x.next()
		if err != nil {
			return n, err
		}
		if h.kind != resultFrame {
			data, err := x.readPayload(h, dataFrame, p[n:])
			if err != nil {
				return n, err
			}
			n += len(data)
			continue
		}
		var result wire.TransferResult
		if err := x.readMessage(h, resultFrame, &result); err != nil {
			return n, err
		}
		if result.Fault == nil && n < len(p) {
			return n, fmt.Errorf("got %d of %d bytes", n, len(p))
		}
		return n, result.Fault.Err()
	}
}

// An Upload sends one segment down a pipeline. Its errors are *HopError.
type Upload struct {
	x        exchange
	pipeline []*wire.Peer
	meter    *Meter // of the write that this one passes on
	answered chan struct{}
	result   wire.TransferResult
	readErr  error
}

// An Ack says how long one node of a pipeline has itself spent on a frame.
type Ack struct {
	Hop      int
	Took     time.Duration
	Finished bool // otherwise Took is the time so far
}

// Upload starts to send the segment that the pipeline's tokens name. The
// caller must write all of it and call Finish, or else call Abort. Until then
// acked, unless it is nil, gets the nodes' acks.
func (c *Client) Upload(ctx context.Context, pipeline []*wire.Peer, acked func(Ack)) (*Upload, error) {
	return c.upload(ctx, pipeline, acked, new(Meter))
}

// Forward is Upload for a node that passes on the write that m times.
func (c *Client) Forward(ctx context.Context, pipeline []*wire.Peer, m *Meter) (*Upload, error) {
	if m.send == nil {
		return c.upload(ctx, pipeline, nil, m)
	}
	return c.upload(ctx, pipeline, func(ack Ack) {
		m.send(&wire.TransferAck{Hop: uint32(ack.Hop + 1), Nanos: int64(ack.Took), Finished: ack.Finished})
	}, m)
}

func (c *Client) upload(ctx context.Context, pipeline []*wire.Peer, acked func(Ack), m *Meter) (*Upload, error) {
	m.pause()
	defer m.resume(0)
	head := pipeline[0]
	x, err := c.begin(ctx, head, &wire.TransferRequest{Token: head.Token, Downstream: pipeline[1:], Acks: acked != nil})
	if err == nil {
		if err = x.SetReadDeadline(time.Time{}); err != nil {
			x.end(false)
		}
	}
	if err != nil {
		return nil, &HopError{Node: head.Node, Err: err}
	}
	u := &Upload{x: x, pipeline: pipeline, meter: m, answered: make(chan struct{})}
	// A refusal may come at any time, and must interrupt the sending.
	go func() {
		defer close(u.answered)
		if u.readErr = u.listen(acked); u.readErr != nil || u.result.Fault != nil {
			_ = x.Close()
		}
	}()
	return u, nil
}

// listen reads acks up to the result.
func (u *Upload) listen(acked func(Ack)) error {
	for {
		h, err := u.x.readHeader()
		if err != nil {
			return err
		}
		if h.kind != ackFrame || acked == nil {
			return u.x.readMessage(h, resultFrame, &u.result)
		}
		var ack wire.TransferAck
		if err := u.x.readMessage(h, ackFrame, &ack); err != nil {
			return err
		}
		if ack.Hop >= uint32(len(u.pipeline)) {
			return fmt.Errorf("got an ack from hop %d of a pipeline of %d", ack.Hop, len(u.pipeline))
		}
		acked(Ack{int(ack.Hop), time.Duration(ack.Nanos), ack.Finished})
	}
}

// Write implements io.Writer.
func (u *Upload) Write(p []byte) (int, error) {
	u.meter.pause()
	defer u.meter.resume(0)
	n, err := u.x.sendData(p)
	if err != nil {
		// The reason may be on its way.
		err = u.await(hopStall/2, err)
	}
	return n, err
}

// Finish waits until every node of the pipeline has the segment on disk.
func (u *Upload) Finish() error {
	u.meter.pause()
	defer u.meter.resume(0)
	err := u.await(u.x.timeout, nil)
	u.x.end(err == nil)
	return err
}

// Abort gives up the upload.
func (u *Upload) Abort() {
	u.x.end(false)
	<-u.answered
}

func (u *Upload) await(timeout time.Duration, sendErr error) error {
	_ = u.x.SetReadDeadline(time.Now().Add(timeout)) // fails only if closed, which ends the read too
	<-u.answered
	hop, err := 0, sendErr
	if u.readErr != nil {
		err = u.readErr
	} else if u.result.Fault != nil {
		hop, err = int(min(u.result.Hop, uint32(len(u.pipeline)-1))), u.result.Fault.Err()
	}
	if err == nil {
		return nil
	}
	return &HopError{hop, u.pipeline[hop].Node, err}
}

// resultOf encodes the outcome of an exchange that a node served.
func resultOf(err error) *wire.TransferResult {
	if hop, ok := errors.AsType[*HopError](err); ok {
		return &wire.TransferResult{Fault: wire.NewFault(hop.Err), Hop: uint32(hop.Hop + 1)}
	}
	return &wire.TransferResult{Fault: wire.NewFault(err)}
}
