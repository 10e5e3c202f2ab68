package datanode

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/fault"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

// A client forgets a packet once it is acknowledged, and takes that for the end of an hflush. So
// a packet is acknowledged only when it is committed: synced on all copies, and visible. Packets
// are committed in batches, one while the next is received.

// writerStall is three of the intervals at which an idle writer sends heartbeats.
const writerStall = 90 * time.Second

// An upload is the writing of one block, or of what is left of it.
type upload struct {
	*conn
	checker
	start   int64 // of the block in the file
	end     int64 // of what has been received, likewise
	replies []pb.Status

	filling batch
	pace    pace
	sums    []byte
	batches chan batch
}

func (c *conn) write(ctx context.Context) error {
	req := new(pb.WriteBlock)
	if err := c.receive(req); err != nil {
		return c.refuse(err)
	}
	signed := req.Header.Base.Token.GetPassword()
	t, err := ticket.Check(c.node.cfg.Credential, signed)
	if err != nil {
		return c.refuse(err)
	} else if t.Lease == nil {
		return c.refuse(fault.Newf(fault.ErrUnauthenticated, "the block token is not for writing"))
	}
	c.trust()
	u := &upload{
		conn: c, start: int64(min(req.Header.Base.Block.GetId(), math.MaxInt64)), end: t.Size,
		replies: make([]pb.Status, 1+len(req.Downstream)), batches: make(chan batch),
	}
	if u.checker, err = checkerOf(req.Checksum); err != nil {
		return c.refuse(err)
	} else if u.start > u.end {
		return c.refuse(fault.Newf(fs.ErrInvalid, "the block starts at %d, and the file has only %d bytes", u.start, u.end))
	}
	if err := c.accept(&pb.OpResponse{FirstBadLink: new("")}); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(c.node.under(ctx, signed))
	defer fail(nil)
	err = u.run(ctx, fail, c.node.porter.Sender(ctx, &wire.Opened{Lease: t.Lease, Size: t.Size}))
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, context.Canceled) {
		c.node.cfg.Log.Warn("a Hadoop client's write has failed here", "user", t.Name, "client", c.RemoteAddr(), "error", err)
		const unknown = -2
		u.replies[0] = *statusOf(err)
		c.part(u.appendAck(nil, unknown))
	}
	return errDone
}

func (u *upload) appendAck(buf []byte, number int64) []byte {
	return delimited(buf, &pb.Ack{Number: &number, Replies: u.replies})
}

// run receives and commits until the last packet is acknowledged.
func (u *upload) run(ctx context.Context, fail context.CancelCauseFunc, commit func([]byte) error) (err error) {
	committed := make(chan struct{})
	go func() {
		defer close(committed)
		for b := range u.batches {
			err := fault.Contain(func() error { return u.commit(b, commit) })
			if u.node.release(b); err != nil {
				fail(err)
				u.interrupt()
				return
			}
		}
	}()
	defer func() {
		close(u.batches)
		<-committed
		u.node.release(u.filling)
		err = context.Cause(ctx)
	}()
	if err := u.receiveAll(ctx); err != nil {
		fail(err)
	}
	return nil
}

func (u *upload) commit(b batch, commit func([]byte) error) error {
	if len(b.data) > 0 {
		if err := commit(b.data); err != nil {
			return err
		}
	}
	var acks []byte
	for _, number := range b.packets {
		acks = u.appendAck(acks, number)
	}
	return u.send(acks)
}

// interrupt ends a wait for the client. Whoever starts one afterwards sees that the context has ended.
func (u *upload) interrupt() { _ = u.SetReadDeadline(time.Unix(1, 0)) }

func (u *upload) allow(ctx context.Context, wait time.Duration) error {
	_ = u.SetReadDeadline(time.Now().Add(wait)) // fails only if closed
	return context.Cause(ctx)
}

func (u *upload) receiveAll(ctx context.Context) error {
	for h := new(pb.PacketHeader); !h.GetLast(); {
		if err := u.await(ctx); err != nil {
			return err
		}
		if err := u.readHeader(u.r, h); err != nil {
			return err
		}
		if h.GetNumber() == heartbeat {
			// It is answered out of turn, so that the client outwaits a slow commit.
			if err := u.send(u.appendAck(nil, heartbeat)); err != nil {
				return err
			}
		} else if err := u.receivePacket(ctx, h); err != nil {
			return err
		}
	}
	return u.submit(ctx)
}

// await returns once another packet is on its way. If none comes soon, the client may be waiting
// for acks, so what there is gets committed.
func (u *upload) await(ctx context.Context) error {
	for len(u.filling.packets) > 0 && u.r.Buffered() == 0 {
		if err := u.allow(ctx, u.pace.linger()); err != nil {
			return err
		}
		if _, err := u.r.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		select {
		case u.batches <- u.filling:
			u.emptied()
		default: // more may come while the last batch is being committed
			u.pace.relax()
		}
	}
	return u.allow(ctx, writerStall)
}

func (u *upload) submit(ctx context.Context) error {
	select {
	case u.batches <- u.filling:
		u.emptied()
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (u *upload) emptied() {
	u.filling = batch{usual: len(u.filling.data)}
	u.pace.restart()
}

func (u *upload) receivePacket(ctx context.Context, h *pb.PacketHeader) error {
	length := int(h.GetLength())
	if h.GetOffset() < 0 || h.GetOffset() > u.end-u.start {
		return fault.Newf(fs.ErrInvalid, "a packet starts at %d, and the block has %d bytes", h.GetOffset(), u.end-u.start)
	}
	if length > 0 && u.node.cfg.Busy() {
		if err := cmp.Or(u.node.awaitIdle(ctx), u.allow(ctx, writerStall)); err != nil {
			return err
		}
	}
	if !u.node.tryRoom(&u.filling, length) {
		if len(u.filling.packets) > 0 {
			if err := u.submit(ctx); err != nil {
				return err
			}
		}
		if err := u.node.room(ctx, &u.filling, length); err != nil {
			return err
		}
		if err := u.allow(ctx, writerStall); err != nil {
			return err
		}
	}
	b := &u.filling
	data := b.data[len(b.data):][:length]
	u.sums = slices.Grow(u.sums[:0], u.size(length))[:u.size(length)]
	for _, part := range [][]byte{u.sums, data} {
		if _, err := io.ReadFull(u.r, part); err != nil {
			return err
		}
	}
	if err := u.verify(u.sums, data); err != nil {
		return err
	}
	// A client sends the last chunk again after a flush, and after a failure all that it has no ack for.
	if known := int(min(u.end-u.start-h.GetOffset(), int64(length))); known > 0 {
		data = data[:copy(data, data[known:])]
	}
	b.data, b.packets, u.end = b.data[:len(b.data)+len(data)], append(b.packets, h.GetNumber()), u.end+int64(len(data))
	u.pace.note(time.Now(), length, h.GetSync())
	return nil
}
