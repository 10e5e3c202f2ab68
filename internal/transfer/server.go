package transfer

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/wire"
)

// A Handler serves one exchange: it reads the data of a write from body, or
// writes the data of a read to it. To blame a node further down the pipeline,
// it returns that node's *HopError.
type Handler func(ctx context.Context, req *wire.TransferRequest, body io.ReadWriter) error

var frames = sync.Pool{New: func() any { return new([maxData]byte) }}

// Serve handles the exchanges on c, whose Preamble has been read, until one
// fails or ctx ends. It closes c.
func Serve(ctx context.Context, c net.Conn, handle Handler) {
	defer func() { _ = c.Close() }()
	defer context.AfterFunc(ctx, func() { _ = c.Close() })()

	// A peer gets little time until it has shown a valid token.
	conn := newConn(c)
	leave := func() {}
	defer func() { leave() }()
	trust := sync.OnceFunc(func() { leave = admit(c) })
	_ = c.SetWriteDeadline(time.Now().Add(conn.timeout)) // for a handshake; fails only if closed
	for {
		var req wire.TransferRequest
		h, err := conn.next()
		if err != nil || conn.readMessage(h, requestFrame, &req) != nil {
			return
		}
		conn.timeout = clientStall
		failure := serve(ctx, conn, &req, handle, trust)
		if conn.sendMessage(resultFrame, resultOf(failure)) != nil {
			return
		}
		if failure != nil {
			// Closing with data unread would reset the connection, which could
			// overtake the result. The client closes once it has that.
			_ = c.SetReadDeadline(time.Now().Add(hopStall))
			_, _ = io.Copy(io.Discard, conn.r)
			return
		}
	}
}

// maxConns bounds the connections that a process keeps for holders of tokens.
var maxConns = int32(min(16384, lobby.Descriptors()/4))

var admitted atomic.Int32

// admit takes c out of the lobby if there is room. Otherwise it is served all the
// same, until newer connections push it out.
func admit(c net.Conn) (leave func()) {
	if admitted.Add(1) > maxConns {
		admitted.Add(-1)
		return func() {}
	}
	lobby.Admit(c)
	return func() { admitted.Add(-1) }
}

func serve(ctx context.Context, conn *conn, req *wire.TransferRequest, handle Handler, trust func()) error {
	if err := checkSealed(conn.Conn, req.Token); err != nil {
		return err
	}
	b := body{conn: conn, meter: new(Meter), trust: trust}
	if req.Acks && req.Length == 0 {
		// A handler that is blocked on the next node would not notice that its
		// writer has left, and would keep the block from that writer's next try.
		var cancel, stop func()
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		b.meter, stop = startMeter(conn, cancel)
		defer stop()
	}
	err := handle(ctx, req, &b)
	if b.frame != nil {
		frames.Put(b.frame)
	}
	return err
}

type body struct {
	meter  *Meter
	conn   *conn
	trust  func() // a handler moves data only for a valid token
	frame  *[maxData]byte
	unread []byte // of frame
}

func (b *body) Write(p []byte) (int, error) {
	b.trust()
	return b.conn.sendData(p)
}

// Read returns only bytes whose frame has been checked.
func (b *body) Read(p []byte) (int, error) {
	b.trust()
	b.meter.hungry()
	n, err := b.read(p)
	b.meter.resume(n)
	return n, err
}

func (b *body) read(p []byte) (int, error) {
	if len(b.unread) == 0 {
		h, err := b.conn.next()
		if err != nil {
			return 0, err
		}
		if h.length <= len(p) {
			data, err := b.conn.readPayload(h, dataFrame, p)
			return len(data), err
		}
		if b.frame == nil {
			b.frame = frames.Get().(*[maxData]byte)
		}
		if b.unread, err = b.conn.readPayload(h, dataFrame, b.frame[:]); err != nil {
			return 0, err
		}
	}
	n := copy(p, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}
