package namenode

import (
	"context"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// Defaults is getServerDefaults.
func (s *Service) Defaults(context.Context, *pb.Empty) (*pb.DefaultsResponse, error) {
	return &pb.DefaultsResponse{Defaults: &pb.DefaultsResponse_Defaults{
		BlockSize: new(int64(namespace.DefaultBlockSize)), Replicas: new(uint32(namespace.DefaultReplicas)),
		BytesPerChecksum: new(uint32(hdfs.ChunkSize)), ChecksumType: pb.ChecksumType_CRC32C.Enum(),
		PacketSize: new(uint32(64 << 10)), BufferSize: new(uint32(64 << 10)),
	}}, nil
}

// Space is getFsStats. Only `fallow fs check` counts the blocks that are corrupt or lost.
func (s *Service) Space(ctx context.Context, _ *pb.Empty) (*pb.SpaceResponse, error) {
	status, err := s.cfg.Cluster.Status(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	list, err := s.cfg.Cluster.Nodes(ctx, &wire.Empty{})
	var used, free int64
	for _, n := range list.GetNodes() {
		if n.State != string(inventory.Dead) {
			used, free = used+n.Status.GetSpaceUsed(), free+n.Status.GetSpaceFree()
		}
	}
	unknown := new(int64(-1))
	return &pb.SpaceResponse{Capacity: new(used + free), Used: &used, Remaining: &free, DegradedBlocks: &status.Repairs, CorruptBlocks: unknown, LostBlocks: unknown}, err
}

func (s *Service) state(context.Context, *pb.Empty) (*pb.StateResponse, error) {
	if s.cfg.Active() {
		return &pb.StateResponse{State: pb.StateResponse_ACTIVE.Enum()}, nil
	}
	return &pb.StateResponse{State: pb.StateResponse_STANDBY.Enum()}, nil
}

// safeMode is never on. A leader knows where all blocks are as soon as it leads.
func (s *Service) safeMode(_ context.Context, req *pb.SafeModeRequest) (*pb.BoolResponse, error) {
	if req.GetAction() == pb.SafeModeRequest_ENTER {
		return nil, exception.Unsupported.Newf("Fallow has no safe mode")
	}
	return answer(false, nil)
}

func (s *Service) enclosingRoot(context.Context, *pb.PathRequest) (*pb.PathResponse, error) {
	return &pb.PathResponse{Path: new("/")}, nil
}

// RenewToken is renewDelegationToken. A token's end is fixed, so it only says when that is.
func (s *Service) RenewToken(ctx context.Context, req *pb.TokenRequest) (*pb.NumberResponse, error) {
	who, until, err := s.tokens.Verify(delegation.Token{Identifier: req.Token.GetIdentifier(), Password: req.Token.GetPassword()})
	if err == nil { // only a leader knows whether it has been revoked
		_, err = s.stat(auth.NewContext(ctx, who), "/")
	}
	return &pb.NumberResponse{Result: new(until.UnixMilli())}, err
}
