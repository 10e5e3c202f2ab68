package namenode

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// maxBlocks bounds one reply. A file in HDFS has at most 10,000.
	maxBlocks = 1 << 15
	// codedNodes of a coded block's are offered. None of them is nearer to its bytes than the others.
	codedNodes = 3
)

// fileAt returns the file that a path names by its number, as Hadoop's path handles do.
func fileAt(p string) (file uint64, numbered bool) {
	digits, numbered := strings.CutPrefix(p, reserved+"/.inodes/")
	file, err := strconv.ParseUint(digits, 10, 64)
	return file, numbered && err == nil && file != 0
}

func (s *Service) locate(ctx context.Context, p string, offset int64) (*wire.LocateResponse, error) {
	if file, numbered := fileAt(p); numbered {
		located, err := s.files.Locate(ctx, &wire.LocateRequest{File: file, Offset: offset})
		return located, about(p, err)
	}
	return at(p, func(p string) (*wire.LocateResponse, error) {
		return s.files.Locate(ctx, &wire.LocateRequest{Path: p, Offset: offset})
	})
}

// locateFile is locate for what must be a file.
func (s *Service) locateFile(ctx context.Context, p string, offset int64) (*wire.LocateResponse, error) {
	located, err := s.locate(ctx, p, offset)
	switch {
	case missing(err):
		return nil, noFile(p)
	case err == nil && located.Info.Dir:
		return nil, notAFile(p)
	}
	return located, err
}

// Locations is getBlockLocations.
func (s *Service) Locations(ctx context.Context, req *pb.LocationsRequest) (*pb.LocationsResponse, error) {
	if req.GetOffset() < 0 {
		return nil, exception.IllegalArgument.Newf("the offset %d is negative", req.GetOffset())
	}
	located, err := s.locateFile(ctx, req.GetPath(), req.GetOffset())
	if err != nil {
		return nil, err
	}
	// A length is unsigned, and some clients ask for all there can be.
	blocks, err := s.blocksOf(ctx, req.GetPath(), located, req.GetOffset(), int64(min(uint64(req.GetLength()), uint64(located.Info.Size))), true)
	return &pb.LocationsResponse{Locations: blocks}, about(req.GetPath(), err)
}

// blocksOf returns the blocks that hold a range of a file, each with the nodes that hold its
// middle. The last is never incomplete: the file's length is all that a reader may see.
func (s *Service) blocksOf(ctx context.Context, p string, located *wire.LocateResponse, offset, length int64, readable bool) (_ *pb.LocatedBlocks, err error) {
	info, size := located.Info, hdfs.BlockSize(located.Info)
	all := &pb.LocatedBlocks{FileLength: &info.Size, Open: &located.Open, LastComplete: new(true)}
	if offset >= info.Size {
		return all, nil
	}
	start, end := offset-offset%size, offset+max(min(length, info.Size-offset), 1)
	if (end-start)/size > maxBlocks {
		return nil, exception.IO.Newf("the range has over %d blocks, too many for one reply; ask for less, or copy the file with a larger block size", maxBlocks)
	}
	token := blockToken(nil)
	if readable {
		if token, err = s.token(ctx, &wire.Ticket{File: info.Id, Subcluster: located.Subcluster}); err != nil {
			return nil, err
		}
	}
	pool := poolOf(&wire.Lease{File: info.Id})
	detour := sync.OnceValue(func() []*wire.Copy {
		nodes, _ := s.entrances(ctx, path.Clean(p), nil) // without any, the client tries the copies
		return nodes[:min(len(nodes), 1)]
	})
	for page := located.Blocks; start < end; start += size {
		length := min(size, info.Size-start)
		var copies []*wire.Copy
		if copies, page, err = s.copiesAt(ctx, located, page, max(start+length/2, offset)); err != nil {
			return nil, err
		}
		// A busy node would refuse the client, which soon gives up. Another one waits for it. And
		// if the middle is lost, that one still reads the rest.
		if readable && (len(copies) == 0 || copies[0].State != wire.Copy_READY) {
			copies = slices.Concat(detour(), copies)
		}
		all.Blocks = append(all.Blocks, locatedBlock(blockAt(pool, start, length), nodesOf(copies), token))
		if start+length == info.Size {
			all.Last = all.Blocks[len(all.Blocks)-1]
		}
	}
	return all, nil
}

// copiesAt returns the copies of a file's byte at offset, the best first, and the page of blocks
// in which it has found them.
func (s *Service) copiesAt(ctx context.Context, file *wire.LocateResponse, page []*wire.Block, offset int64) ([]*wire.Copy, []*wire.Block, error) {
	holds := func(b *wire.Block) bool { return b.Offset <= offset && offset < b.Offset+b.Length }
	if !slices.ContainsFunc(page, holds) {
		located, err := s.files.Locate(ctx, &wire.LocateRequest{File: file.Info.Id, Subcluster: file.Subcluster, Offset: offset})
		if err != nil {
			return nil, nil, err
		}
		page = located.Blocks
	}
	i := slices.IndexFunc(page, holds)
	if i < 0 {
		return nil, page, nil
	}
	copies, client := slices.Clone(page[i].Copies), hostOf(rpc.From(ctx))
	distance := func(c *wire.Copy) int {
		if hostOf(c.Peer.Addr) == client {
			return 0
		}
		return 1
	}
	rand.Shuffle(len(copies), func(i, j int) { copies[i], copies[j] = copies[j], copies[i] })
	slices.SortStableFunc(copies, func(a, b *wire.Copy) int {
		return cmp.Or(cmp.Compare(a.State, b.State), cmp.Compare(distance(a), distance(b)))
	})
	if page[i].Coding != nil {
		copies = copies[:min(len(copies), codedNodes)]
	}
	return copies, page, nil
}

func (s *Service) entrances(ctx context.Context, p string, avoid []*pb.Node) ([]*wire.Copy, error) {
	req := &wire.EntrancesRequest{Path: p, Host: hostOf(rpc.From(ctx))}
	for _, n := range avoid {
		name, _, _ := strings.Cut(n.Id.GetUuid(), aliasMark)
		req.Avoid = append(req.Avoid, wire.Text(name))
	}
	resp, err := s.files.Entrances(ctx, req)
	return resp.GetNodes(), err
}

func hostOf(addr string) string {
	host, _, _ := net.SplitHostPort(addr)
	return host
}

// poolOf returns the name of the pool of a file's blocks. Each file has its own, so that a
// reader notices when its path has come to name another. A writer's names its lease too, since
// one call about an open file says nothing else of which that is.
func poolOf(l *wire.Lease) string { return fmt.Sprintf("%d/%d/%s", l.File, l.Grant, l.Subcluster) }

func parsePool(pool string) (*wire.Lease, error) {
	if parts := strings.SplitN(pool, "/", 3); len(parts) == 3 {
		file, badFile := strconv.ParseUint(parts[0], 10, 64)
		grant, badGrant := strconv.ParseUint(parts[1], 10, 64)
		if badFile == nil && badGrant == nil {
			return &wire.Lease{File: file, Grant: grant, Subcluster: wire.Text(parts[2])}, nil
		}
	}
	return nil, exception.IllegalArgument.Newf("the block is of the pool %.100q, which is none of Fallow's", pool)
}

func blockAt(pool string, offset, length int64) *pb.Block {
	return &pb.Block{Pool: &pool, Id: new(uint64(offset)), Gen: new(uint64(1)), Length: &length}
}

func nodesOf(copies []*wire.Copy) (nodes []*pb.Node) {
	for _, c := range copies {
		host, digits, _ := net.SplitHostPort(c.Peer.Addr)
		number, _ := strconv.ParseUint(digits, 10, 16)
		port := new(uint32(number))
		nodes = append(nodes, &pb.Node{
			Id:   &pb.NodeID{Ip: &host, Host: &c.Peer.Node, Uuid: &c.Peer.Node, TransferPort: port, WebPort: port, IpcPort: port},
			Rack: new("/" + strings.TrimPrefix(c.Rack, "/")),
		})
	}
	return nodes
}

func locatedBlock(b *pb.Block, nodes []*pb.Node, token *pb.Token) *pb.LocatedBlock {
	l := &pb.LocatedBlock{Block: b, Offset: new(int64(b.GetId())), Nodes: nodes, Corrupt: new(false), Token: token}
	for _, n := range nodes {
		l.Cached, l.StorageTypes, l.StorageIds = append(l.Cached, false), append(l.StorageTypes, pb.StorageType_DISK), append(l.StorageIds, n.Id.GetUuid())
	}
	return l
}
