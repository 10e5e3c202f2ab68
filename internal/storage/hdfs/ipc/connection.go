package ipc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/ipcpb"
)

// A connection has one goroutine that reads, and one for each call, which writes its reply.
type connection struct {
	server *Server
	conn   net.Conn
	in     *bufio.Reader
	hangUp func() // closes conn and cancels the calls
	caller Caller

	slots   chan struct{} // holds one for each call in flight
	calls   sync.WaitGroup
	writing sync.Mutex
}

// serve returns a *fatal if the client is to be told why the connection ends.
func (c *connection) serve(ctx context.Context) (err error) {
	_ = c.conn.SetReadDeadline(time.Now().Add(handshakeTime)) // fails only where reading will
	if c.caller, err = c.handshake(); err != nil {
		return err
	}
	if held, ok := c.server.conns.TryTake(c.caller.Name); !ok {
		return c.turnAway(fatalf(ipcpb.ReplyHeader_UNKNOWN, exception.Retriable,
			"%s has %d connections to this server, which is all of one user's share", c.caller.Name, held))
	}
	defer c.server.conns.Give(c.caller.Name)
	lobby.Admit(c.conn)
	for err == nil {
		err = c.next(ctx)
	}
	return err
}

// next starts one call. Until there is room for it, it stays in the socket.
func (c *connection) next(ctx context.Context) error {
	if err := c.awaitFrame(); err != nil {
		return err
	}
	leave, err := c.enter(ctx)
	if err != nil {
		return err
	}
	call, err := c.readCall()
	if call == nil {
		leave()
		return err
	}
	c.calls.Go(func() {
		defer leave()
		c.answer(ctx, call)
	})
	return nil
}

func (c *connection) awaitFrame() error {
	for {
		busy := len(c.slots) > 0 // only Java pings while it waits
		_ = c.conn.SetReadDeadline(time.Now().Add(idleTime))
		if _, err := c.in.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) || !busy {
			return err
		}
	}
}

func (c *connection) enter(ctx context.Context) (leave func(), err error) {
	select {
	case c.slots <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err := c.server.calls.Take(ctx, c.caller.Name); err != nil {
		<-c.slots
		return nil, err
	}
	return func() {
		c.server.calls.Give(c.caller.Name)
		<-c.slots
	}, nil
}

// readCall returns neither a call nor an error for a ping.
func (c *connection) readCall() (*Call, error) {
	_ = c.conn.SetReadDeadline(time.Now().Add(frameTime))
	f, err := readFrame(c.in, maxFrame)
	if err != nil || f.header.GetCall() == pingCall {
		return nil, err
	}
	call, err := f.call()
	if err != nil {
		return nil, err
	}
	if !c.caller.Until.IsZero() {
		// The client may have been given a newer token. This has it connect again, and
		// be refused then if it has not.
		if err := delegation.CheckExpiry(c.caller.Identity, c.caller.Until); err != nil {
			return nil, f.fatalf(ipcpb.ReplyHeader_UNAUTHORIZED, exception.Retriable, "%v", err)
		}
	}
	call.Caller, call.From = c.caller.Identity, c.conn.RemoteAddr()
	return call, nil
}

func (c *connection) answer(ctx context.Context, call *Call) {
	var reply []byte
	err := fault.Contain(func() error {
		body, err := c.server.Handle(ctx, call)
		if err == nil {
			reply, err = marshalFrame(call.header(), body)
		}
		return err
	})
	for range len(reply) / page {
		if _, ok := c.server.pages.TryTake(c.caller.Name); !ok {
			err = &exception.Error{Class: exception.Retriable, Message: fmt.Sprintf("too many replies are waiting for clients of %s to read them", c.caller.Name)}
			break
		}
		defer c.server.pages.Give(c.caller.Name)
	}
	if err != nil {
		e := exception.Of(err)
		reply = failure(call.header(), ipcpb.ReplyHeader_ERROR, codeOf(e.Class), e)
	}
	if ctx.Err() != nil || c.write(reply) != nil {
		c.hangUp()
	}
}

func (c *connection) send(header *ipcpb.ReplyHeader, body proto.Message) error {
	reply, err := marshalFrame(header, body)
	if err != nil {
		return err
	}
	return c.write(reply)
}

func (c *connection) write(reply []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	_ = c.conn.SetWriteDeadline(time.Now().Add(frameTime))
	_, err := c.conn.Write(reply)
	if err != nil {
		_ = c.conn.Close() // nothing may follow a part of a frame
	}
	return err
}

// farewell sends f and lets the client hang up first. Closing a socket with bytes unread
// resets it, and the client might lose the reason.
func (c *connection) farewell(f *fatal) {
	if c.write(failure(replyTo(f.call), ipcpb.ReplyHeader_FATAL, f.code, &f.cause)) != nil {
		return
	}
	if tcp, ok := c.conn.(interface{ CloseWrite() error }); ok {
		_ = tcp.CloseWrite()
	}
	_ = c.conn.SetReadDeadline(time.Now().Add(farewellTime))
	_, _ = io.Copy(io.Discard, c.in)
}
