package datanode

import (
	"context"
	"crypto/md5" //nolint:gosec // HDFS's checksums of files are made with it
	"encoding/binary"
	"hash/crc32"

	"github.com/fallow/fallow/internal/storage/hdfs"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
)

// Digest returns HDFS's usual checksum of a block: the MD5 of its chunks' CRCs. It reads them all.
func (f *File) Digest(offset, length int64) ([]byte, error) {
	digest, sums := md5.New(), []byte(nil) //nolint:gosec // see above
	for window, err := range f.Windows(offset, length) {
		if err != nil {
			return nil, err
		}
		sums = checker{castagnoli, hdfs.ChunkSize}.appendSums(sums[:0], window)
		digest.Write(sums)
	}
	return digest.Sum(nil), nil
}

// crc returns the CRC of a whole range, from which a client can compose the file's.
func (f *File) crc(offset, length int64) ([]byte, error) {
	var sum uint32
	for window, err := range f.Windows(offset, length) {
		if err != nil {
			return nil, err
		}
		sum = crc32.Update(sum, castagnoli, window)
	}
	return binary.BigEndian.AppendUint32(nil, sum), nil
}

func (c *conn) checksum(ctx context.Context) error {
	req := new(pb.ChecksumBlock)
	if err := c.receive(req); err != nil {
		return c.refuse(err)
	}
	f, start, err := c.open(ctx, req.Header)
	if err != nil {
		return c.refuse(err)
	}
	kind, length, compute := req.Options.GetKind(), req.Header.Block.GetLength(), f.Digest
	if kind == pb.ChecksumOptions_COMPOSITE_CRC {
		compute = f.crc
	}
	sum, err := compute(start, length)
	if err != nil {
		return c.refuse(err)
	}
	// HDFS counts the chunks of the whole block, even for a checksum of its start.
	chunks := (min(f.BlockSize, f.Size-start) + hdfs.ChunkSize - 1) / hdfs.ChunkSize
	return c.accept(&pb.OpResponse{BlockChecksum: &pb.OpResponse_BlockChecksum{
		Chunk: new(uint32(hdfs.ChunkSize)), Chunks: &chunks, Sum: sum, Type: pb.ChecksumType_CRC32C.Enum(), Options: &pb.ChecksumOptions{Kind: &kind},
	}})
}
