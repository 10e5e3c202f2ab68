package datanode

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"net"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/lobby"
	"github.com/fallow/fallow/internal/rpc"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

// Preamble is the protocol's version, 28, with which each request starts.
const Preamble = "\x00\x1c"

const (
	opWrite    = 80
	opRead     = 81
	opChecksum = 85
	opTransfer = 86

	maxRequest = 32 << 10
	// requestWait is how long a connection may be idle. Clients keep one for three seconds.
	requestWait = 10 * time.Second
	// stall is how long a client may keep an exchange waiting. It is HDFS's limit, since a
	// reader takes its bytes only as fast as its program does.
	stall = 8 * time.Minute
)

// maxConns are kept for clients that have shown a ticket. Others may be pushed out of the lobby.
var maxConns = int32(min(4096, lobby.Descriptors()/8))

type conn struct {
	net.Conn
	node    *Node
	r       *bufio.Reader
	trusted bool
}

// ServeConn serves a connection from which start has been read, and closes it.
func (n *Node) ServeConn(ctx context.Context, raw net.Conn, start []byte) {
	c := n.newConn(raw, start)
	defer c.close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	for err := error(nil); err == nil; {
		err = fault.Contain(func() error { return c.serve(ctx) })
	}
}

// newConn buffers little, so that a packet's data is read straight into its place.
func (n *Node) newConn(raw net.Conn, start []byte) *conn {
	return &conn{Conn: raw, node: n, r: bufio.NewReaderSize(io.MultiReader(bytes.NewReader(start), raw), 1<<10)}
}

func (c *conn) close() {
	if _ = c.Close(); c.trusted {
		c.node.conns.Add(-1)
	}
}

// trust is for a client that has shown a ticket.
func (c *conn) trust() {
	if c.trusted {
		return
	}
	if c.trusted = true; c.node.conns.Add(1) <= maxConns {
		lobby.Admit(c.Conn)
	}
}

// errDone ends a connection that can take no further request.
var errDone = errors.New("the exchange is over")

// serve answers one request. After an error the connection is of no more use.
func (c *conn) serve(ctx context.Context) error {
	var start [len(Preamble) + 1]byte
	_ = c.SetDeadline(time.Now().Add(requestWait)) // fails only if closed
	if _, err := io.ReadFull(c.r, start[:]); err != nil {
		return err
	} else if string(start[:len(Preamble)]) != Preamble {
		return errDone
	}
	op := start[len(Preamble)]
	if op == opTransfer { // which costs the tenant nothing, and without which a writer gives up
		return c.transfer()
	}
	leave, err := c.node.Admit()
	if err != nil {
		return c.refuse(err)
	}
	defer leave()
	switch op {
	case opRead:
		return c.read(ctx)
	case opWrite:
		return c.write(rpc.WithPatience(ctx, leaderWait))
	case opChecksum:
		return c.checksum(ctx)
	default:
		return c.refuse(fault.Newf(errors.ErrUnsupported, "Fallow's nodes do not support the operation %d", op))
	}
}

func (c *conn) receive(m proto.Message) error {
	err := protodelim.UnmarshalOptions{MaxSize: maxRequest, UnmarshalOptions: proto.UnmarshalOptions{DiscardUnknown: true}}.UnmarshalFrom(c.r, m)
	if err != nil {
		return fault.Newf(fs.ErrInvalid, "the request cannot be decoded: %v", err)
	}
	return nil
}

func (c *conn) send(parts ...[]byte) error {
	_ = c.SetWriteDeadline(time.Now().Add(stall)) // fails only if closed
	_, err := (*net.Buffers)(&parts).WriteTo(c.Conn)
	return err
}

// delimited appends m after its length.
func delimited(buf []byte, m proto.Message) []byte {
	buf, _ = proto.MarshalOptions{}.MarshalAppend(binary.AppendUvarint(buf, uint64(proto.Size(m))), m) // all that is required is set
	return buf
}

func (c *conn) accept(resp *pb.OpResponse) error {
	resp.Status = pb.Status_SUCCESS.Enum()
	return c.send(delimited(nil, resp))
}

// refuse answers a request with an error, and returns that.
func (c *conn) refuse(err error) error {
	c.part(delimited(nil, &pb.OpResponse{Status: statusOf(err), Message: new(wire.Text(err.Error()))}))
	return err
}

// part sends the last words. Closing with data unread would reset the connection, which could
// overtake them. The client closes once it has them.
func (c *conn) part(words []byte) {
	_ = c.SetDeadline(time.Now().Add(requestWait)) // fails only if closed
	if _, err := c.Write(words); err == nil {
		_, _ = io.CopyN(io.Discard, c.Conn, 2*maxPacket)
	}
}

func statusOf(err error) *pb.Status {
	switch {
	case errors.Is(err, fault.ErrUnauthenticated), errors.Is(err, fs.ErrPermission):
		return pb.Status_ERROR_ACCESS_TOKEN.Enum()
	case errors.Is(err, errors.ErrUnsupported):
		return pb.Status_ERROR_UNSUPPORTED.Enum()
	case errors.Is(err, errDamaged):
		return pb.Status_ERROR_CHECKSUM.Enum()
	}
	return pb.Status_ERROR.Enum()
}

// transfer is to bring a newcomer to a pipeline up to date. But all that was acknowledged is
// committed, and that is where any node would go on.
func (c *conn) transfer() error {
	req := new(pb.TransferBlock)
	err := c.receive(req)
	if err == nil {
		_, err = ticket.Check(c.node.cfg.Credential, req.Header.Base.Token.GetPassword())
	}
	if err != nil {
		return c.refuse(err)
	}
	return c.accept(new(pb.OpResponse))
}
