package hdfs_test

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/storage/hdfs/datanode"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/storage/hdfs/ipcpb"
)

// A client speaks Hadoop's protocols one step at a time, so that a test can fail it at any.
type client struct {
	t    *testing.T
	user string
	name string // 16 bytes, for its id too
	conn *link
	last int32
	// pause is how long a reader takes nothing. What it gets must not depend on that.
	pause time.Duration
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type link struct {
	net.Conn
	r *bufio.Reader
}

func connect(t *testing.T, addr string) *link {
	conn := must(net.Dial("tcp", addr))
	t.Cleanup(func() { _ = conn.Close() })
	return &link{conn, bufio.NewReader(conn)}
}

func delimited(messages ...proto.Message) []byte {
	var buf bytes.Buffer
	for _, m := range messages {
		must(protodelim.MarshalTo(&buf, m))
	}
	return buf.Bytes()
}

func dial(t *testing.T, addr, user string) *client {
	c := &client{t: t, user: user, name: rand.Text()[:16]}
	c.failOver(addr)
	return c
}

func (c *client) failOver(addr string) {
	c.conn = connect(c.t, addr)
	must(c.conn.Write([]byte("hrpc\x09\x00\x00")))
	c.frame(-3, 0, &ipcpb.Context{User: &ipcpb.Context_User{Effective: &c.user}})
}

func (c *client) frame(id, retries int32, messages ...proto.Message) {
	header := &ipcpb.RequestHeader{Kind: ipcpb.RequestHeader_PROTOBUF.Enum(), Call: &id, Client: []byte(c.name), Retries: &retries}
	body := delimited(append([]proto.Message{header}, messages...)...)
	must(c.conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)))
}

// try makes a call under a given id.
func (c *client) try(id, retries int32, method string, req, reply proto.Message) error {
	c.frame(id, retries, &ipcpb.Method{Name: &method, Protocol: new("org.apache.hadoop.hdfs.protocol.ClientProtocol")}, req)
	must(c.conn.r.Discard(4))
	h := new(ipcpb.ReplyHeader)
	if err := protodelim.UnmarshalFrom(c.conn.r, h); err != nil {
		return err
	} else if h.Exception != nil {
		return fmt.Errorf("%s: %s", exception.Class(h.GetException()).Name(), h.GetMessage())
	}
	return protodelim.UnmarshalFrom(c.conn.r, reply)
}

func (c *client) call(method string, req, reply proto.Message) error {
	c.last++
	return c.try(c.last, 0, method, req, reply)
}

func call[T any, Reply interface {
	*T
	proto.Message
}](c *client, method string, req proto.Message) Reply {
	c.t.Helper()
	reply := Reply(new(T))
	if err := c.call(method, req, reply); err != nil {
		c.t.Fatalf("%s: %v", method, err)
	}
	return reply
}

func refused(t *testing.T, err error, want ...string) {
	t.Helper()
	for _, words := range want {
		if err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got the error %v, want one with %q", err, words)
		}
	}
}

func (c *client) creation(path string, blockSize int64) *pb.CreateRequest {
	return &pb.CreateRequest{
		Path: &path, Permission: &pb.Permission{Perm: new(uint32(0o644))}, Client: &c.name, Flags: new(uint32(pb.OpenFlag_CREATE)),
		Parents: new(true), Replicas: new(uint32(3)), BlockSize: &blockSize,
	}
}

type file struct {
	*client
	path string
	id   uint64
}

func (c *client) create(path string, blockSize int64) file {
	c.t.Helper()
	return file{c, path, call[pb.StatusResponse](c, "create", c.creation(path, blockSize)).Status.GetId()}
}

func (f file) addBlock() *pb.LocatedBlock {
	f.t.Helper()
	return call[pb.BlockResponse](f.client, "addBlock", &pb.AddBlockRequest{Path: &f.path, Client: &f.name, File: &f.id}).Block
}

func (f file) restamp(b *pb.LocatedBlock) (*pb.LocatedBlock, error) {
	resp := new(pb.BlockResponse)
	err := f.call("updateBlockForPipeline", &pb.RestampRequest{Block: b.Block, Client: &f.name}, resp)
	return &pb.LocatedBlock{Block: b.Block, Token: resp.Block.GetToken(), Nodes: b.Nodes[1:]}, err
}

func (f file) complete() error { return f.completeWith(nil) }

func (f file) completeWith(last *pb.Block) error {
	return f.call("complete", &pb.CompleteRequest{Path: &f.path, Client: &f.name, File: &f.id, Last: last}, new(pb.BoolResponse))
}

// filled returns b as its writer describes it once that has sent so many bytes.
func filled(b *pb.LocatedBlock, length int64) *pb.Block {
	block := proto.CloneOf(b.Block)
	block.Length = &length
	return block
}

func (c *client) put(path string, data []byte, blockSize int) {
	c.t.Helper()
	f := c.create(path, int64(blockSize))
	for block := range slices.Chunk(data, blockSize) {
		s := must(c.write(f.addBlock(), pb.ChecksumType_CRC32C))
		if err := errors.Join(s.flush(0, block), s.flush(len(block), nil)); err != nil {
			c.t.Fatal(err)
		}
	}
	if err := f.complete(); err != nil {
		c.t.Fatal(err)
	}
}

// exchange sends a request about a block to its first node.
func (c *client) exchange(b *pb.LocatedBlock, op byte, req proto.Message) (*link, *pb.OpResponse, error) {
	id := b.Nodes[0].Id
	l, resp := connect(c.t, net.JoinHostPort(id.GetIp(), fmt.Sprint(id.GetTransferPort()))), new(pb.OpResponse)
	must(l.Write(append(append([]byte(datanode.Preamble), op), delimited(req)...)))
	if err := protodelim.UnmarshalFrom(l.r, resp); err != nil {
		return nil, nil, err
	} else if resp.GetStatus() != pb.Status_SUCCESS {
		return nil, nil, fmt.Errorf("%v: %s", resp.GetStatus(), resp.GetMessage())
	}
	return l, resp, nil
}

func (c *client) header(b *pb.LocatedBlock) *pb.ClientHeader {
	return &pb.ClientHeader{Base: &pb.BlockHeader{Block: b.Block, Token: b.Token}, Client: &c.name}
}

func sums(kind pb.ChecksumType, data []byte, size int) (all []byte) {
	table := map[pb.ChecksumType]uint32{pb.ChecksumType_CRC32: crc32.IEEE, pb.ChecksumType_CRC32C: crc32.Castagnoli}[kind]
	for chunk := range slices.Chunk(data, size) {
		all = binary.BigEndian.AppendUint32(all, crc32.Checksum(chunk, crc32.MakeTable(table)))
	}
	return all
}

type stream struct {
	*link
	kind        pb.ChecksumType
	nodes       int
	sent, acked int64
}

func (c *client) write(b *pb.LocatedBlock, kind pb.ChecksumType) (*stream, error) {
	l, _, err := c.exchange(b, 80, &pb.WriteBlock{Header: c.header(b), Downstream: b.Nodes[1:], Checksum: &pb.Checksum{Type: &kind, Chunk: new(uint32(512))}})
	return &stream{link: l, kind: kind, nodes: len(b.Nodes)}, err
}

func (s *stream) packet(offset int, sums, data []byte) {
	h := must(proto.Marshal(&pb.PacketHeader{Offset: new(int64(offset)), Number: new(s.sent), Last: new(data == nil), Length: new(int32(len(data)))}))
	prefix := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(nil, uint32(4+len(sums)+len(data))), uint16(len(h)))
	_, _ = s.Write(slices.Concat(prefix, h, sums, data)) // the acks say why not
	s.sent++
}

// flush sends data, or with nil the last packet, and waits for the acks.
func (s *stream) flush(offset int, data []byte) error {
	if data == nil {
		s.packet(offset, nil, nil)
	}
	for part := range slices.Chunk(data, 64<<10) {
		s.packet(offset, sums(s.kind, part, 512), part)
		offset += len(part)
	}
	return s.await()
}

func (s *stream) await() error {
	for ; s.acked < s.sent; s.acked++ {
		ack := new(pb.Ack)
		if err := protodelim.UnmarshalFrom(s.r, ack); err != nil {
			return err
		} else if ack.GetNumber() != s.acked || !slices.Equal(ack.Replies, make([]pb.Status, s.nodes)) {
			return fmt.Errorf("packet %d has the ack %v", s.acked, ack.Replies)
		}
	}
	return nil
}

func (c *client) blocks(path string) *pb.LocatedBlocks {
	c.t.Helper()
	return call[pb.LocationsResponse](c, "getBlockLocations", &pb.LocationsRequest{Path: &path, Offset: new(int64(0)), Length: new(int64(-1))}).Locations
}

func (c *client) read(b *pb.LocatedBlock, offset, length int64) ([]byte, error) {
	l, resp, err := c.exchange(b, 81, &pb.ReadBlock{Header: c.header(b), Offset: &offset, Length: &length})
	if err != nil {
		return nil, err
	}
	if first, size := resp.ReadInfo.GetOffset(), int64(resp.ReadInfo.Checksum.GetChunk()); offset-first > 8<<10 && offset+length <= first+size {
		return nil, fmt.Errorf("hdfs-cli would never get past the first %d bytes of the only chunk", offset-first)
	}
	time.Sleep(c.pause)
	var got []byte
	for h, k, first := new(pb.PacketHeader), resp.ReadInfo.Checksum, resp.ReadInfo.GetOffset(); ; {
		prefix := make([]byte, 6)
		must(io.ReadFull(l.r, prefix))
		size := int(binary.BigEndian.Uint16(prefix[4:]))
		packet := make([]byte, size+int(binary.BigEndian.Uint32(prefix))-4)
		must(io.ReadFull(l.r, packet))
		if err := proto.Unmarshal(packet[:size], h); err != nil || h.GetLast() {
			return got[offset-first:], err
		}
		split := len(packet) - int(h.GetLength())
		if h.GetOffset() != first+int64(len(got)) || !bytes.Equal(packet[size:split], sums(k.GetType(), packet[split:], int(k.GetChunk()))) {
			return nil, fmt.Errorf("the packet %v is out of place, or has the wrong checksums", h)
		}
		got = append(got, packet[split:]...)
	}
}

func (c *client) want(path string, want []byte) {
	c.t.Helper()
	var got []byte
	for _, b := range c.blocks(path).Blocks {
		got = append(got, must(c.read(b, 0, b.Block.GetLength()))...)
	}
	if !bytes.Equal(got, want) {
		c.t.Fatalf("%s reads as %d bytes that are not the %d written", path, len(got), len(want))
	}
}
