package parquet

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sync/errgroup"
)

const (
	readSize = 1 << 20
	overlap  = 4 // reads at a time
)

var buffers = sync.Pool{New: func() any { return new([readSize]byte) }}

// A span is some bytes to copy.
type span struct{ from, to, size int64 }

// Excerpt writes a file that has only these groups and columns, and returns its size.
// It reads nothing else from src. The columns must be in ascending order. If ready is not
// nil it is told the size first, and may put a file at dst to be written over.
func (f *Footer) Excerpt(ctx context.Context, dst string, ready func(size int64), src io.ReaderAt, groups, columns []int) (int64, error) {
	footer, spans, end, err := f.rewrite(groups, columns)
	if err != nil {
		return 0, err
	}
	footer = append(binary.LittleEndian.AppendUint32(footer, uint32(len(footer))), Magic...)
	size := end + int64(len(footer))
	if ready != nil {
		ready(size)
	}
	out, err := os.OpenFile(dst, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	if _, err = out.WriteString(Magic); err == nil {
		err = copySpans(ctx, out, src, spans)
	}
	if err == nil {
		_, err = out.WriteAt(footer, end)
	}
	if err = errors.Join(err, out.Truncate(size), out.Close()); err != nil {
		return 0, errors.Join(err, os.Remove(dst))
	}
	return size, nil
}

// rewrite returns an excerpt's footer, what to copy, and where the footer goes.
func (f *Footer) rewrite(groups, columns []int) (footer []byte, spans []span, end int64, err error) {
	schema := [][]byte{f.root.with(integer(elementChildren, thrift.I32, int64(len(columns)))).encode()}
	var leaves []int
	var orders, described [][]byte
	for _, i := range columns {
		c := &f.Columns[i]
		schema = append(schema, c.elements...)
		for leaf := range c.leaves {
			leaves = append(leaves, c.leaf+leaf)
		}
		if f.orders != nil {
			orders = append(orders, f.orders[c.leaf:c.leaf+c.leaves]...)
		}
	}
	var rows int64
	end = int64(len(Magic))
	for _, i := range groups {
		g, start, encoded := &f.Groups[i], end, int64(0)
		chunks := make([][]byte, len(leaves))
		for j, leaf := range leaves {
			c, err := f.chunk(g, leaf)
			if err != nil {
				return nil, nil, 0, err
			}
			if n := len(spans) - 1; n >= 0 && spans[n].from+spans[n].size == c.offset {
				spans[n].size += c.size
			} else {
				spans = append(spans, span{c.offset, end, c.size})
			}
			chunks[j], encoded = c.moved(end), encoded+c.meta.number(metaBytes)
			if end += c.size; end > f.dataEnd {
				return nil, nil, 0, damaged(errors.New("its columns overlap"))
			}
		}
		rows += g.Rows
		described = append(described, g.rest.without(groupSorting, groupOrdinal).with(list(groupChunks, chunks),
			integer(groupBytes, thrift.I64, encoded), integer(groupOffset, thrift.I64, start), integer(groupStored, thrift.I64, end-start)).encode())
	}
	file := f.rest.with(list(fileSchema, schema), integer(fileRows, thrift.I64, rows), list(fileGroups, described))
	if orders != nil {
		file = file.with(list(fileOrders, orders))
	}
	return file.encode(), spans, end, nil
}

// moved describes the chunk at another offset, without what lies outside it.
func (c chunk) moved(to int64) []byte {
	meta := c.meta.without(metaIndexPage, metaDictionary, metaBloom, metaBloomSize).
		with(integer(metaData, thrift.I64, to+max(c.meta.number(metaData)-c.offset, 0)))
	if c.meta.number(metaDictionary) == c.offset {
		meta = meta.with(integer(metaDictionary, thrift.I64, to))
	}
	return c.outer.without(chunkOffsetIndex, chunkOffsetIndexSize, chunkColumnIndex, chunkIndexSize).
		with(integer(chunkOffset, thrift.I64, 0), field{chunkMeta, thrift.STRUCT, meta.encode()}).encode()
}

func copySpans(ctx context.Context, dst io.WriterAt, src io.ReaderAt, spans []span) error {
	copies, running := errgroup.WithContext(ctx)
	copies.SetLimit(overlap)
	for _, s := range spans {
		for done := int64(0); done < s.size && running.Err() == nil; done += readSize {
			copies.Go(func() error {
				buffer := buffers.Get().(*[readSize]byte)
				defer buffers.Put(buffer)
				data := buffer[:min(readSize, s.size-done)]
				if err := readFull(src, data, s.from+done); err != nil {
					return err
				}
				_, err := dst.WriteAt(data, s.to+done)
				return err
			})
		}
	}
	if err := copies.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}
