// Package transfer moves block data between processes over framed TCP.
//
// A connection opens with Preamble and then carries exchanges, one at a time.
// An exchange is a request frame, data frames in one direction, and a result
// frame. A write that asks for them gets ack frames before its result.
// A frame is its kind (one byte), its payload's length and CRC32C (four
// bytes each, big-endian), and the payload.
package transfer

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
)

// Preamble ends in the protocol's version. No TLS record starts like it.
const Preamble = "FLW\x01"

const (
	requestFrame = 'Q'
	dataFrame    = 'D'
	ackFrame     = 'A'
	resultFrame  = 'R'

	headerSize = 9
	maxData    = 256 << 10
	maxMessage = 64 << 10

	// A client waits stall for a node that makes no progress, and hopStall more
	// for each node behind that one, so that the nearest to a fault reports it.
	stall    = 15 * time.Second
	hopStall = 2 * time.Second
	// A node waits far longer for its client, who may be waiting for another.
	clientStall = 2 * time.Minute
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type conn struct {
	net.Conn
	r       *bufio.Reader
	timeout time.Duration // for each frame
}

func newConn(c net.Conn) *conn {
	return &conn{Conn: c, r: bufio.NewReader(c), timeout: stall}
}

type header struct {
	kind   byte
	length int
	crc    uint32
}

// sum is 0 for what crosses no network.
func (c *conn) sum(payload []byte) uint32 {
	if _, ok := c.Conn.(inside); ok {
		return 0
	}
	return crc32.Checksum(payload, castagnoli)
}

func (c *conn) appendHeader(buf []byte, kind byte, payload []byte) []byte {
	buf = binary.BigEndian.AppendUint32(append(buf, kind), uint32(len(payload)))
	return binary.BigEndian.AppendUint32(buf, c.sum(payload))
}

func (c *conn) send(kind byte, payload []byte) error {
	return c.write(c.appendHeader(make([]byte, 0, headerSize), kind, payload), payload)
}

func (c *conn) write(parts ...[]byte) error {
	if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
		return err
	}
	_, err := (*net.Buffers)(&parts).WriteTo(c.Conn)
	return err
}

func (c *conn) sendData(p []byte) (n int, err error) {
	for n < len(p) {
		frame := p[n:min(n+maxData, len(p))]
		if err := c.send(dataFrame, frame); err != nil {
			return n, err
		}
		n += len(frame)
	}
	return n, nil
}

func (c *conn) sendMessage(kind byte, m proto.Message) error {
	payload, err := proto.Marshal(m)
	if err != nil {
		return err
	}
	return c.send(kind, payload)
}

// next waits, for no longer than the timeout, for the next frame's header.
func (c *conn) next() (header, error) {
	if err := c.SetReadDeadline(time.Now().Add(c.timeout)); err != nil {
		return header{}, err
	}
	return c.readHeader()
}

func (c *conn) readHeader() (header, error) {
	var b [headerSize]byte
	if _, err := io.ReadFull(c.r, b[:]); err != nil {
		return header{}, broken(err)
	}
	length := binary.BigEndian.Uint32(b[1:])
	if length > maxData {
		return header{}, fmt.Errorf("a frame of %d bytes is over the limit of %d", length, maxData)
	}
	return header{b[0], int(length), binary.BigEndian.Uint32(b[5:])}, nil
}

// readPayload reads and checks h's payload, which must be of the given kind
// and fit in buf.
func (c *conn) readPayload(h header, kind byte, buf []byte) ([]byte, error) {
	if h.kind != kind || h.length > len(buf) {
		return nil, fmt.Errorf("unexpected frame %q of %d bytes", h.kind, h.length)
	}
	buf = buf[:h.length]
	if _, err := io.ReadFull(c.r, buf); err != nil {
		return nil, broken(err)
	}
	if c.sum(buf) != h.crc {
		// Not fault.ErrCorrupt: the replica is not to blame, and may be the last.
		return nil, fault.Newf(fault.ErrUnavailable, "data was damaged on the network")
	}
	return buf, nil
}

func (c *conn) readMessage(h header, kind byte, m proto.Message) error {
	payload, err := c.readPayload(h, kind, make([]byte, min(h.length, maxMessage)))
	if err != nil {
		return err
	}
	return proto.Unmarshal(payload, m)
}

// broken keeps a connection's end from passing for the end of the data.
func broken(err error) error {
	if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // as io.ReadFull returns them
		return fault.Newf(fault.ErrUnavailable, "connection closed by the other end")
	}
	return err
}
