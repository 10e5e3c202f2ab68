package namenode

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/wire"
)

// A client holds a file's lease under its own name. For each block, and after each failure, it
// gets a ticket with which one node may add to the file from its size at that time. That node
// acknowledges only what it has committed, so the others of the "pipeline" need nothing from it.

const (
	pipelineLength = 3
	// aliasMark is in no node's name.
	aliasMark = "#"
	// replicationPolicy is HDFS's name for no coding.
	replicationPolicy = "replication"
)

func has(flags uint32, flag pb.OpenFlag) bool { return flags&uint32(flag) != 0 }

func holderOf(client string) (string, error) {
	if client == "" {
		return "", exception.IllegalArgument.Newf("the client has given no name to hold its leases under")
	}
	return wire.Text(client), nil
}

func (s *Service) create(ctx context.Context, req *pb.CreateRequest) (*pb.StatusResponse, error) {
	holder, err := holderOf(req.GetClient())
	if err != nil {
		return nil, err
	}
	return at(req.GetPath(), func(p string) (*pb.StatusResponse, error) {
		create := &wire.CreateRequest{
			Path: p, Mode: modeOf(req.Permission), Replicas: req.GetReplicas(), BlockSize: req.GetBlockSize(),
			Overwrite: has(req.GetFlags(), pb.OpenFlag_OVERWRITE), NoParents: !req.GetParents(), Holder: holder, Plain: true,
		}
		if has(req.GetFlags(), pb.OpenFlag_SHOULD_REPLICATE) || req.GetCoding() == replicationPolicy {
			create.Coding = new(wire.Coding)
		} else if req.GetCoding() != "" {
			return nil, exception.Unsupported.Newf("a file cannot ask for the policy %.100s; set its folder's coding with `fallow fs setec`", req.GetCoding())
		}
		if create.BlockSize%hdfs.ChunkSize != 0 {
			return nil, exception.IllegalArgument.Newf("the block size %d is not a multiple of %d", create.BlockSize, hdfs.ChunkSize)
		}
		if create.Overwrite && !has(req.GetFlags(), pb.OpenFlag_CREATE) {
			if _, err := s.stat(ctx, p); err != nil {
				return nil, err
			}
		}
		opened, err := s.files.Create(ctx, create)
		if errors.Is(err, fault.ErrIsDir) {
			return nil, exception.FileAlreadyExists.Newf("%s already exists as a directory", p)
		} else if err != nil {
			return nil, err
		}
		return &pb.StatusResponse{Status: statusOf(opened.Info)}, nil
	})
}

func (s *Service) append(ctx context.Context, req *pb.AppendRequest) (*pb.AppendResponse, error) {
	holder, err := holderOf(req.GetClient())
	if err != nil {
		return nil, err
	}
	return at(req.GetPath(), func(p string) (*pb.AppendResponse, error) {
		// The nodes come first, so that a lack of them leaves the file closed.
		nodes, err := s.pipeline(ctx, p, nil)
		if err != nil {
			return nil, err
		}
		opened, err := s.files.Append(ctx, &wire.AppendRequest{Path: p, Holder: holder, Plain: true})
		if errors.Is(err, fault.ErrIsDir) {
			return nil, exception.FileAlreadyExists.Newf("%s is a directory, which cannot be appended to", p)
		} else if err != nil {
			return nil, err
		}
		resp := &pb.AppendResponse{Status: statusOf(opened.Info)}
		if used := opened.Size % hdfs.BlockSize(opened.Info); used > 0 && !has(req.GetFlags(), pb.OpenFlag_NEW_BLOCK) {
			resp.Last, err = s.writable(ctx, opened, opened.Size-used, nodes)
		}
		return resp, err
	})
}

// writable returns the block that starts at offset, with a ticket to add to it.
func (s *Service) writable(ctx context.Context, opened *wire.Opened, offset int64, nodes []*pb.Node) (*pb.LocatedBlock, error) {
	token, err := s.token(ctx, &wire.Ticket{Lease: opened.Lease, Size: opened.Size})
	b := blockAt(poolOf(opened.Lease), offset, opened.Size-offset)
	b.Gen = &opened.Lease.Id
	return locatedBlock(b, nodes, token), err
}

// leaseOf returns a client's lease on the file that it opened at p. Older clients do not say
// which file that was, except by its last block. The lease is good only if all of that block
// is stored: a client may go on after it has been told of a failure.
func (s *Service) leaseOf(ctx context.Context, client, p string, file uint64, last *pb.Block) (*wire.Lease, error) {
	holder, err := holderOf(client)
	if err != nil {
		return nil, err
	}
	lease := &wire.Lease{File: file}
	if last != nil {
		lease, err = parsePool(last.GetPool())
	} else if file == 0 {
		var info *wire.FileInfo
		info, err = s.stat(ctx, p)
		lease.File = info.GetId()
	}
	if err != nil {
		return nil, err
	}
	lease.Holder, lease.Path, lease.Written = holder, p, int64(last.GetId())+last.GetLength()
	return lease, nil
}

// pipeline returns the ways in for a writer. Java gives up once each has failed it, and where
// nodes are few or busy, one may have to stand for several.
func (s *Service) pipeline(ctx context.Context, p string, avoid []*pb.Node) ([]*pb.Node, error) {
	copies, err := s.entrances(ctx, p, avoid)
	if err != nil {
		return nil, err
	}
	nodes := nodesOf(copies)
	for i := 0; len(nodes) < pipelineLength; i++ {
		nodes = extend(nodes, nodes[i])
	}
	return nodes, nil
}

// extend adds a node to a pipeline, under another name if it is in that already.
func extend(pipeline []*pb.Node, node *pb.Node) []*pb.Node {
	node = proto.CloneOf(node)
	taken := func(n *pb.Node) bool { return n.Id.GetUuid() == node.Id.GetUuid() }
	for i := 1; slices.ContainsFunc(pipeline, taken); i++ {
		node.Id.Uuid = new(node.Id.GetHost() + aliasMark + strconv.Itoa(i))
	}
	return append(pipeline, node)
}

func (s *Service) addBlock(ctx context.Context, req *pb.AddBlockRequest) (*pb.BlockResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.BlockResponse, error) {
		lease, err := s.leaseOf(ctx, req.GetClient(), p, req.GetFile(), req.Previous)
		if err != nil {
			return nil, err
		}
		nodes, err := s.pipeline(ctx, p, req.Excluded)
		if err != nil {
			return nil, err
		}
		opened, err := s.files.Handover(ctx, lease)
		if err != nil {
			return nil, err
		}
		block, err := s.writable(ctx, opened, opened.Size, nodes)
		return &pb.BlockResponse{Block: block}, err
	})
}

// restamp is updateBlockForPipeline. Java calls it before an append and after a failure, and one
// other client after every block.
func (s *Service) restamp(ctx context.Context, req *pb.RestampRequest) (*pb.BlockResponse, error) {
	holder, err := holderOf(req.GetClient())
	if err != nil {
		return nil, err
	}
	lease, err := parsePool(req.Block.GetPool())
	if err != nil {
		return nil, err
	}
	lease.Holder = holder
	opened, err := s.files.Handover(ctx, lease)
	if err != nil {
		return nil, err
	}
	block, err := s.writable(ctx, opened, int64(req.Block.GetId()), nil)
	return &pb.BlockResponse{Block: block}, err
}

// addNode is getAdditionalDatanode. Java gives up if it gets none. It would lose no copy by
// going on, so where there is no other node it gets one that it has, under another name.
func (s *Service) addNode(ctx context.Context, req *pb.AddNodeRequest) (*pb.BlockResponse, error) {
	if req.Block == nil {
		return nil, exception.IllegalArgument.Newf("the request names no block")
	}
	return at(req.GetPath(), func(p string) (*pb.BlockResponse, error) {
		spare, err := s.pipeline(ctx, p, slices.Concat(req.Nodes, req.Excluded))
		if err != nil {
			return nil, err
		}
		token, err := s.token(ctx, &wire.Ticket{}) // for a transfer, which has nothing to move
		return &pb.BlockResponse{Block: locatedBlock(req.Block, extend(req.Nodes, spare[0]), token)}, err
	})
}

func (s *Service) complete(ctx context.Context, req *pb.CompleteRequest) (*pb.BoolResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.BoolResponse, error) {
		lease, err := s.leaseOf(ctx, req.GetClient(), p, req.GetFile(), req.Last)
		if err != nil {
			return nil, err
		}
		_, err = s.files.Commit(ctx, &wire.CommitRequest{Lease: lease, Close: true})
		if errors.Is(err, fs.ErrNotExist) {
			// Not every client retries under the same id. It has what it wants if the file is closed at its length.
			located, _ := s.files.Locate(ctx, &wire.LocateRequest{File: lease.File, Offset: -1})
			if located != nil && !located.Open && located.Info.Size == lease.Written {
				err = nil
			}
		}
		return answer(true, err)
	})
}

func (s *Service) renew(ctx context.Context, req *pb.RenewRequest) (*pb.Empty, error) {
	_, err := s.files.Renew(ctx, &wire.RenewRequest{Holder: wire.Text(req.GetClient())})
	return &pb.Empty{}, err
}

// recoverLease closes a file at once, unless it is shared among writers of records.
func (s *Service) recoverLease(ctx context.Context, req *pb.PathRequest) (*pb.BoolResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.BoolResponse, error) {
		switch _, err := s.files.Recover(ctx, &wire.PathRequest{Path: p}); {
		case missing(err):
			return nil, noFile(p)
		case errors.Is(err, fault.ErrIsDir):
			return nil, notAFile(p)
		case errors.Is(err, fault.ErrLeased):
			return answer(false, nil)
		default:
			return answer(true, err)
		}
	})
}

func (s *Service) isClosed(ctx context.Context, req *pb.PathRequest) (*pb.BoolResponse, error) {
	located, err := s.locateFile(ctx, req.GetPath(), -1)
	return answer(!located.GetOpen(), err)
}
