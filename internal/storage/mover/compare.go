package mover

import (
	"context"
	"errors"
	"io"
	"io/fs"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/shipping"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// These bound a router's memory. An item takes some 500 bytes, besides its extended attributes.
	maxItems     = 2_000_000
	maxItemBytes = 1 << 30
	// pieceSize is about how much of a file one task copies.
	pieceSize = 1 << 30
)

// A comparison is a move's source against the copies at its target.
type comparison struct {
	items        []*wire.Item    // each with the copies that there are of it
	missing      []*record.Piece // what there is no whole copy of
	files, bytes int64
}

func (c *comparison) missingBytes() (n int64) {
	for _, p := range c.missing {
		n += p.Length
	}
	return n
}

func (m *move) compare(ctx context.Context, op *record.Operation) (*comparison, error) {
	items, err := collect(m.subcluster(op.Source).Export(ctx, m.ref()))
	if err != nil {
		return nil, err
	}
	copies, err := collect(m.subcluster(target(op)).Staged(ctx, m.ref()))
	if err != nil {
		return nil, err
	}
	return compare(op, items, copies), nil
}

func collect(stream grpc.ServerStreamingClient[wire.Items], err error) (items []*wire.Item, _ error) {
	for bytes := 0; err == nil; {
		var page *wire.Items
		page, err = stream.Recv()
		if items = append(items, page.GetItems()...); len(items) > maxItems {
			return nil, fault.Newf(fs.ErrInvalid, "it has over %d files and folders, too many for one move; move those in it one by one", maxItems)
		}
		if bytes += proto.Size(page); bytes > maxItemBytes {
			return nil, fault.Newf(fs.ErrInvalid, "its names and attributes take over %s, too much for one move; move the folders in it one by one", size.Format(maxItemBytes))
		}
	}
	if errors.Is(err, io.EOF) {
		return items, nil
	}
	return nil, err
}

type position struct {
	file   uint64
	offset int64
}

// compare relies on files only ever growing: a copy of some bytes of one stays right.
func compare(op *record.Operation, items, copies []*wire.Item) *comparison {
	at := map[position][]*wire.Item{}
	for _, c := range copies {
		if file, offset, ok := shipping.ParseCopyName(c.Name); ok {
			at[position{file, offset}] = append(at[position{file, offset}], c)
		}
	}
	c := &comparison{items: items}
	for _, item := range items {
		file := item.Inode
		if !file.Dir && (item.Parent != 0 || item == items[0]) {
			c.files, c.bytes = c.files+1, c.bytes+file.Size
		}
		// What a writer of records has beyond those is a part of one, and soon gone.
		if item.Lease.GetFeeds() != 0 && op.Step != record.Operation_FROZEN {
			continue
		}
		for offset := item.Lease.GetFed(); offset < file.Size; {
			var best *wire.Item
			for _, other := range at[position{file.Id, offset}] {
				if size := other.Inode.Size; !other.Degraded && keptAlike(file, other.Inode) && size > best.GetInode().GetSize() && offset+size <= file.Size {
					best = other
				}
			}
			if best != nil {
				item.Pieces, offset = append(item.Pieces, best.Name), offset+best.Inode.Size
				continue
			}
			// Pieces end where blocks would.
			size := max(pieceSize/file.BlockSize, 1) * file.BlockSize
			length := min(size-offset%size, file.Size-offset)
			c.missing = append(c.missing, &record.Piece{Path: mount.FilePath(op.Source, file.Id), File: file.Id, Offset: offset, Length: length, FileSize: file.Size})
			offset += length
		}
	}
	return c
}

func keptAlike(a, b *record.Inode) bool {
	return a.Replicas == b.Replicas && a.Coding.Scheme() == b.Coding.Scheme()
}
