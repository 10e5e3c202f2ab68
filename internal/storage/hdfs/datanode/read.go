package datanode

import (
	"context"
	"io"
	"iter"
	"math"
	"time"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/storage/hdfs"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
)

const (
	// A client asks for the rest of a block whether it wants a byte or all. So the windows in
	// which that is read start small.
	firstWindow = 128 << 10
	maxWindow   = 1 << 20
)

// Windows yields a range of f, in buffers that are good until the next. It ends with any error.
func (f *File) Windows(offset, length int64) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		if err := f.check(offset, length); err != nil {
			yield(nil, err)
			return
		}
		buf := takeBuffer(int(min(length, maxWindow)))
		defer returnBuffer(buf)
		for size := int64(firstWindow); length > 0; size = min(2*size, maxWindow) {
			window := buf[:min(size, length)]
			if _, err := f.ReadAt(window, offset); err != nil {
				yield(nil, err)
				return
			} else if !yield(window, nil) {
				return
			}
			offset, length = offset+int64(len(window)), length-int64(len(window))
		}
	}
}

// open returns the file that a block is of, and where in that the block starts.
func (c *conn) open(ctx context.Context, h *pb.BlockHeader) (f *File, start int64, err error) {
	start = int64(min(h.Block.GetId(), math.MaxInt64))
	if f, err = c.node.Open(ctx, h.Token.GetPassword(), start); err != nil {
		return nil, 0, err
	}
	c.trust()
	return f, start, f.check(start, 0)
}

func (c *conn) read(ctx context.Context) error {
	req := new(pb.ReadBlock)
	if err := c.receive(req); err != nil {
		return c.refuse(err)
	}
	f, start, err := c.open(ctx, req.Header.Base)
	if err == nil {
		err = f.check(req.GetOffset(), req.GetLength())
	}
	if err != nil {
		return c.refuse(err)
	}
	// The chunks are those that the replicas are read in. It is for the node to choose them.
	k, kind := checker{castagnoli, chunk.Size}, pb.ChecksumType_CRC32C
	if !req.GetChecksums() {
		k.table, kind = nil, pb.ChecksumType_NONE
	}
	// But hdfs-cli retries for ever if it has over 8 KiB to skip in the last chunk.
	if req.GetLength() <= chunk.Size {
		k.chunk = hdfs.ChunkSize
	}
	first := req.GetOffset() - req.GetOffset()%int64(k.chunk)
	d := &download{conn: c, checker: k, file: f, start: start, offset: first, end: req.GetOffset() + req.GetLength()}
	d.head = delimited(nil, &pb.OpResponse{
		Status:   pb.Status_SUCCESS.Enum(),
		ReadInfo: &pb.OpResponse_ReadInfo{Checksum: &pb.Checksum{Type: &kind, Chunk: new(uint32(k.chunk))}, Offset: &first},
	})
	if err := d.run(ctx); err != nil && d.number == 0 {
		return c.refuse(err)
	} else if err != nil {
		return err // the client goes on at another node
	}
	// A client that has read it all says so, and may then use the connection again.
	_ = c.SetReadDeadline(time.Now().Add(stall)) // fails only if closed
	if c.receive(new(pb.ReadStatus)) != nil {
		return io.EOF
	}
	return nil
}
