package datanode

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/porter"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A shelf is a cluster with one file to read and one to write.
type shelf struct {
	wire.FilesClient
	porter.Porter
	readable, written []byte
}

func (s *shelf) Locate(context.Context, *wire.LocateRequest, ...grpc.CallOption) (*wire.LocateResponse, error) {
	return &wire.LocateResponse{Info: &wire.FileInfo{Size: int64(len(s.readable)), BlockSize: 1 << 20}}, nil
}

func (s *shelf) Reader(context.Context, *wire.LocateResponse) io.ReaderAt {
	return bytes.NewReader(s.readable)
}

func (s *shelf) Sender(context.Context, *wire.Opened) func([]byte) error {
	return func(data []byte) error {
		s.written = append(s.written, data...)
		return nil
	}
}

// A replay is a connection whose client has sent all that it will.
type replay struct {
	net.Conn
	from io.Reader
}

func (r replay) Read(p []byte) (int, error)     { return r.from.Read(p) }
func (replay) Write(p []byte) (int, error)      { return len(p), nil }
func (replay) Close() error                     { return nil }
func (replay) RemoteAddr() net.Addr             { return new(net.TCPAddr) }
func (replay) SetDeadline(time.Time) error      { return nil }
func (replay) SetReadDeadline(time.Time) error  { return nil }
func (replay) SetWriteDeadline(time.Time) error { return nil }

// FuzzConn gives a node's port anything, and one that has accepted a write any packets.
func FuzzConn(f *testing.F) {
	authority := must(auth.NewAuthority())
	cred := must(authority.Issue(auth.Identity{Role: auth.Agent, Name: "n1"}))
	header := func(t *wire.Ticket) *pb.ClientHeader {
		signed := must(ticket.Issue(authority, auth.Admin, time.Now().Add(ticket.MaxLife), t))
		return &pb.ClientHeader{Client: new(""), Base: &pb.BlockHeader{
			Block: &pb.Block{Pool: new(""), Id: new(uint64(0)), Gen: new(uint64(1)), Length: new(int64(600))},
			Token: &pb.Token{Identifier: []byte{}, Password: signed, Kind: new(""), Service: new("")},
		}}
	}
	op := func(code byte) []byte { return append([]byte(Preamble), code) }
	k, data := checker{castagnoli, 512}, bytes.Repeat([]byte("fallow"), 100)
	// A ticket from another run is foreign, so each input follows the start of a request of this one's.
	starts := [][]byte{
		nil,
		delimited(op(opWrite), &pb.WriteBlock{Header: header(&wire.Ticket{Lease: &wire.Lease{File: 1}}), Checksum: &pb.Checksum{Type: pb.ChecksumType_CRC32C.Enum(), Chunk: new(uint32(512))}}),
		delimited(op(opRead), &pb.ReadBlock{Header: header(&wire.Ticket{File: 1}), Offset: new(int64(1)), Length: new(int64(9))}),
		delimited(op(opChecksum), &pb.ChecksumBlock{Header: header(&wire.Ticket{File: 1}).Base}),
	}
	whole := slices.Concat(k.appendHead(nil, 0, 0, data[:100]), data[:100], k.appendHead(nil, 1, 0, data), data, k.appendHead(nil, 2, 600, nil))
	f.Add(uint8(1), whole)
	for i, start := range starts {
		f.Add(uint8(0), start)
		f.Add(uint8(i), []byte{2, 8, 6})
	}
	f.Fuzz(func(t *testing.T, start uint8, input []byte) {
		s := &shelf{readable: data}
		n := New(Config{Credential: cred, Leader: s, Busy: func() bool { return false }, Log: slog.New(slog.DiscardHandler)})
		n.porter = s
		// Not ServeConn, which would hide a panic.
		c := n.newConn(replay{from: bytes.NewReader(input)}, starts[int(start)%len(starts)])
		for err := error(nil); err == nil; {
			err = c.serve(t.Context())
		}
		if start == 1 && bytes.Equal(input, whole) && !bytes.Equal(s.written, data) {
			t.Errorf("%q is stored as %q", data, s.written)
		}
		if len(s.written) > len(input) || n.exchanges.Load() != 0 || !n.memory.TryAcquire(maxMemory) {
			t.Errorf("%d bytes are stored of %d, or an exchange or its memory is left", len(s.written), len(input))
		}
	})
}

func TestSlowBodiesLeaveRoomForPackets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := New(Config{Credential: new(auth.Credential)})
		for range 2 * maxMemory / writerMemory {
			go func() { _, _ = n.reserve(t.Context(), -1) }()
		}
		synctest.Wait()
		if !n.memory.TryAcquire(2 * maxPacket) {
			t.Error("a writer of packets would wait until some body has ended")
		}
	})
}

func TestLinger(t *testing.T) {
	const full = 64 << 10
	for _, c := range []struct {
		name    string
		gap     time.Duration
		lengths []int
		want    time.Duration
	}{
		{"a flush", time.Second, []int{full, full, full - 1}, minLinger},
		{"a small file", 0, []int{100}, minLinger},
		{"one full packet", 0, []int{full}, maxLinger},
		{"a fast writer", time.Microsecond, []int{full, full, full}, 10 * minLinger},
		{"a slow writer", 5 * time.Millisecond, []int{full, full, full}, 20 * time.Millisecond},
		{"a trickle", time.Second, []int{full, full}, maxLinger},
	} {
		var p pace
		for i, length := range c.lengths {
			p.note(time.Unix(0, 0).Add(time.Duration(i)*c.gap), length, false)
		}
		if got := p.linger(); got != c.want {
			t.Errorf("%s is waited for %v, want %v", c.name, got, c.want)
		}
	}
}
