package namenode

import (
	"context"
	"maps"
	"net"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/storage/hdfs/ipc"
	"github.com/fallow/fallow/internal/wire"
)

// agreeable is a leader for which every path is one file, and every call succeeds.
type agreeable struct {
	grpc.ClientConnInterface
	wire.UnimplementedClusterServer
	t *testing.T
}

func (a agreeable) Invoke(_ context.Context, method string, req, reply any, _ ...grpc.CallOption) error {
	if _, err := proto.Marshal(req.(proto.Message)); err != nil {
		a.t.Errorf("%s could not be sent: %v", method, err)
	}
	info := &wire.FileInfo{Id: 9, Name: "f", Size: 5000, BlockSize: 1024}
	nodes := []*wire.Copy{{Peer: &wire.Peer{Node: "n1", Addr: "127.0.0.1:7710"}}}
	switch reply := reply.(type) {
	case *wire.FileInfo:
		proto.Merge(reply, info)
	case *wire.ListResponse:
		reply.Entries = []*wire.FileInfo{info}
	case *wire.LocateResponse:
		reply.Info, reply.Blocks = info, []*wire.Block{{Length: 4000, Copies: nodes}}
	case *wire.Opened:
		reply.Info, reply.Size, reply.Lease = info, info.Size, &wire.Lease{File: 9, Id: 1}
	case *wire.EntrancesResponse:
		reply.Nodes = nodes
	case *wire.Xattrs:
		reply.Values = map[string][]byte{"user.a": nil}
	}
	return nil
}

// FuzzCalls checks that any request gets an error or a reply that has all that clients require.
func FuzzCalls(f *testing.F) {
	authority, err := auth.NewAuthority()
	if err != nil {
		f.Fatal(err)
	}
	names, block := slices.Sorted(maps.Keys(methods)), blockAt(poolOf(&wire.Lease{File: 9}), 0, 0)
	for _, req := range []proto.Message{
		&pb.Empty{}, &pb.PathRequest{Path: new("/f")}, &pb.AppendRequest{Path: new("/f"), Client: new("/g")},
		&pb.CreateRequest{Path: new("/f"), Client: new("c")}, &pb.ListingRequest{Path: new("/"), Locations: new(true)},
		&pb.RestampRequest{Block: block, Client: new("c")}, &pb.AddNodeRequest{Path: new("/f"), Block: block},
		&pb.LocationsRequest{Path: new("/.reserved/.inodes/9"), Offset: new(int64(4999)), Length: new(int64(-1))},
	} {
		request, _ := proto.Marshal(req)
		for i := range names {
			f.Add(uint8(i), request)
		}
	}
	f.Fuzz(func(t *testing.T, method uint8, request []byte) {
		leader := agreeable{t: t}
		s := New(Config{Files: leader, Cluster: leader, Active: func() bool { return true }, Authority: authority})
		call := &ipc.Call{Caller: auth.Admin, From: new(net.TCPAddr), Protocol: protocol, Method: names[int(method)%len(names)], Request: request}
		if reply, err := s.Handle(t.Context(), call); err == nil {
			if err := proto.CheckInitialized(reply); err != nil {
				t.Errorf("the reply to %s: %v", call.Method, err)
			}
		}
	})
}
