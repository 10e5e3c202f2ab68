package webhdfs

import (
	"fmt"
	"net"
	"strconv"

	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
)

func (g *Gateway) locate(x *exchange) (*pb.LocatedBlocks, error) {
	resp, err := g.names.Locations(x.ctx, &pb.LocationsRequest{Path: &x.path, Offset: &x.offset, Length: &x.length})
	return resp.GetLocations(), err
}

func addrOf(n *pb.Node) string {
	return net.JoinHostPort(n.Id.GetIp(), strconv.Itoa(int(n.Id.GetTransferPort())))
}

func (g *Gateway) blockLocations(x *exchange) error {
	file, err := g.locate(x)
	if err != nil {
		return err
	}
	return stream(x, `{"BlockLocations":{"BlockLocation":`, "}}", all(file.Blocks), func(b *pb.LocatedBlock) object {
		return object{
			"offset": b.Offset, "length": b.Block.Length, "corrupt": b.Corrupt,
			"names":         each(b.Nodes, addrOf),
			"hosts":         each(b.Nodes, func(n *pb.Node) string { return n.Id.GetHost() }),
			"topologyPaths": each(b.Nodes, func(n *pb.Node) string { return n.GetRack() + "/" + addrOf(n) }),
			"storageTypes":  each(b.StorageTypes, pb.StorageType.String),
			"cachedHosts":   []string{},
		}
	})
}

// locatedBlocks is the older form of blockLocations.
func (g *Gateway) locatedBlocks(x *exchange) error {
	file, err := g.locate(x)
	if err != nil {
		return err
	}
	before := fmt.Sprintf(`{"LocatedBlocks":{"fileLength":%d,"isUnderConstruction":%t,"isLastBlockComplete":%t,"lastLocatedBlock":%s,"locatedBlocks":`,
		file.GetFileLength(), file.GetOpen(), file.GetLastComplete(), encode(blockOf(file.Last)))
	return stream(x, before, "}}", all(file.Blocks), blockOf)
}

// blockOf leaves out the block's token, for which a client of WebHDFS has no use.
func blockOf(b *pb.LocatedBlock) object {
	if b == nil {
		return nil
	}
	return object{
		"block":       object{"blockPoolId": b.Block.Pool, "blockId": b.Block.Id, "generationStamp": b.Block.Gen, "numBytes": b.Block.Length},
		"startOffset": b.Offset, "isCorrupt": b.Corrupt, "blockToken": nil,
		"locations": each(b.Nodes, nodeOf), "storageTypes": each(b.StorageTypes, pb.StorageType.String), "cachedLocations": []object{},
	}
}

func nodeOf(n *pb.Node) object {
	return object{
		"name": addrOf(n), "ipAddr": n.Id.Ip, "hostName": n.Id.Host, "storageID": n.Id.Uuid, "networkLocation": n.Rack,
		"xferPort": n.Id.TransferPort, "infoPort": n.Id.WebPort, "ipcPort": n.Id.IpcPort,
	}
}
