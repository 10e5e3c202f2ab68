package namenode

import (
	"context"
	"testing"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/wire"
)

// ruin is a leader whose one file has no copies.
type ruin struct {
	agreeable
	refusal error // of a request for nodes
	asked   int   // for them
}

func (r *ruin) Invoke(ctx context.Context, method string, req, reply any, _ ...grpc.CallOption) error {
	if method == wire.Files_Entrances_FullMethodName {
		if r.asked++; r.refusal != nil {
			return r.refusal
		}
	}
	err := r.agreeable.Invoke(ctx, method, req, reply)
	if located, ok := reply.(*wire.LocateResponse); ok {
		located.Blocks[0].Copies = nil
	}
	return err
}

func TestOneDetourIsSoughtForAllBlocks(t *testing.T) {
	authority, err := auth.NewAuthority()
	if err != nil {
		t.Fatal(err)
	}
	for want, refusal := range []error{fault.ErrNoSpace, nil} {
		leader := &ruin{agreeable: agreeable{t: t}, refusal: refusal}
		resp, err := New(Config{Files: leader, Authority: authority}).Locations(auth.NewContext(t.Context(), auth.Admin), &pb.LocationsRequest{Path: new("/f"), Length: new(int64(-1))})
		if err != nil {
			t.Fatal(err)
		}
		if blocks := resp.Locations.Blocks; leader.asked != 1 || len(blocks) != 5 || len(blocks[0].Nodes) != want {
			t.Errorf("%d requests for nodes give %v, want one and %d nodes for each block", leader.asked, blocks, want)
		}
	}
}
