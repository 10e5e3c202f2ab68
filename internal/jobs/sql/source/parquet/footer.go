// Package parquet owns what Fallow knows of the Parquet format: it reads footers, and
// copies some columns of some row groups to a file of their own. It decodes no page.
package parquet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"

	"github.com/fallow/fallow/internal/fault"
)

// Magic begins and ends a file.
const Magic = "PAR1"

const (
	trailerSize = 8       // the footer's length, and Magic
	tailSize    = 8 << 10 // is read first, in the hope that it holds the footer
	maxFooter   = 64 << 20
	maxElements = 100_000 // of a schema
	maxGroups   = 200_000
	// minChunk is less than the required fields of a chunk's description take.
	minChunk = 12
)

// The ids of fields in the format's Thrift definition, by structure.
const (
	fileSchema, fileRows, fileGroups, fileOrders, fileEncryption = 2, 3, 4, 7, 8

	groupChunks, groupBytes, groupRows, groupSorting, groupOffset, groupStored, groupOrdinal = 1, 2, 3, 4, 5, 6, 7

	chunkPath, chunkOffset, chunkMeta                                        = 1, 2, 3
	chunkOffsetIndex, chunkOffsetIndexSize, chunkColumnIndex, chunkIndexSize = 4, 5, 6, 7

	metaValues, metaBytes, metaStored, metaData, metaIndexPage, metaDictionary = 5, 6, 7, 9, 10, 11
	metaStatistics, metaBloom, metaBloomSize, metaSizes                        = 12, 14, 15, 16
)

// A Footer describes a file. It is never changed.
type Footer struct {
	Columns []Column
	Groups  []Group

	rest    object   // what is not kept below
	root    object   // of the schema
	orders  [][]byte // by leaf, if there are any
	dataEnd int64
	weight  int64 // in memory
}

// A Group is a row group.
type Group struct {
	Rows int64
	// Middle is an offset in the file. A group belongs to the range that holds it.
	Middle int64

	rest   object
	chunks [][]byte // by leaf, and encoded, since few are ever wanted
}

// A chunk is one leaf column of one group.
type chunk struct {
	outer, meta  object
	offset, size int64
}

func invalid(format string, args ...any) error { return fault.Newf(fs.ErrInvalid, format, args...) }

func damaged(cause error) error { return invalid("its Parquet footer is damaged: %v", cause) }

func readFull(src io.ReaderAt, p []byte, offset int64) error {
	n, err := src.ReadAt(p, offset)
	if n == len(p) {
		return nil
	} else if err == nil || err == io.EOF { // ReadAt returns it bare
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("read at offset %d: %w", offset, err)
}

// ReadFooter reads the footer of a file. Here and elsewhere, an error matches
// fs.ErrInvalid if the file is at fault, and leaves it to the caller to name it.
func ReadFooter(src io.ReaderAt, size int64) (*Footer, error) {
	if size < int64(len(Magic)+trailerSize) {
		return nil, invalid("it is too short for a Parquet file")
	}
	tail := make([]byte, min(size, tailSize))
	if err := readFull(src, tail, size-int64(len(tail))); err != nil {
		return nil, err
	}
	tail, trailer := tail[:len(tail)-trailerSize], tail[len(tail)-trailerSize:]
	length := int64(binary.LittleEndian.Uint32(trailer))
	dataEnd := size - trailerSize - length
	switch magic := string(trailer[4:]); {
	case magic == "PARE":
		return nil, errEncrypted
	case magic != Magic:
		return nil, invalid("it does not end as a Parquet file does: it is cut short, or in another format")
	case dataEnd < int64(len(Magic)):
		return nil, damaged(errors.New("it is longer than the file"))
	case length > maxFooter:
		return nil, invalid("its Parquet footer has %d bytes, over the limit of %d MiB; write smaller files or larger row groups", length, maxFooter>>20)
	}
	data := make([]byte, length)
	missing := max(len(data)-len(tail), 0)
	copy(data[missing:], tail[len(tail)-(len(data)-missing):])
	if missing > 0 {
		if err := readFull(src, data[:missing], dataEnd); err != nil {
			return nil, err
		}
	}
	return parseFooter(data, dataEnd)
}

var errEncrypted = invalid("it is an encrypted Parquet file, which Fallow cannot read")

func parseFooter(data []byte, dataEnd int64) (*Footer, error) {
	f, d := &Footer{dataEnd: dataEnd, weight: int64(len(data))}, newDecoder(data)
	var elements [][]byte
	f.rest = d.object(map[int16]func(){
		fileSchema: func() { elements = d.items(maxElements, 1) },
		fileOrders: func() { f.orders = d.items(maxElements, 1) },
		fileGroups: func() {
			d.each(maxGroups-len(f.Groups), func() {
				var g Group
				g.rest = d.object(map[int16]func(){groupChunks: func() { g.chunks = d.items(maxElements, minChunk) }})
				if f.Groups = append(f.Groups, g); len(g.rest) > 2*groupOrdinal {
					d.ok(errShape)
				}
				f.weight += int64(32 * (len(g.chunks) + len(g.rest) + 4))
			})
		},
	})
	if d.err != nil {
		return nil, damaged(d.err)
	} else if f.rest.has(fileEncryption) {
		return nil, errEncrypted
	}
	leaves, err := f.parseSchema(elements)
	if err != nil {
		return nil, damaged(err)
	}
	if f.weight += int64(256 * len(elements)); len(f.orders) != leaves {
		f.orders = nil
	}
	var rows int64
	for i := range f.Groups {
		g := &f.Groups[i]
		if g.Rows = g.rest.number(groupRows); g.Rows < 0 || g.Rows > math.MaxInt64-rows || len(g.chunks) != leaves {
			return nil, damaged(fmt.Errorf("row group %d has %d rows and %d of %d columns", i, g.Rows, len(g.chunks), leaves))
		} else if rows += g.Rows; g.Rows == 0 {
			continue
		}
		first, err := f.chunk(g, 0)
		if err != nil {
			return nil, err
		}
		last, err := f.chunk(g, leaves-1)
		if err != nil {
			return nil, err
		}
		g.Middle = (first.offset + last.offset + last.size) / 2
		// Rows are counted without reading a page, so the count needs a witness.
		if values := first.meta.number(metaValues); values < g.Rows {
			return nil, damaged(fmt.Errorf("row group %d has %d rows, but %d values", i, g.Rows, values))
		}
	}
	return f, nil
}

func (f *Footer) chunk(g *Group, leaf int) (chunk, error) {
	c := chunk{outer: decode(g.chunks[leaf])}
	if path, _ := c.outer.binary(chunkPath); len(path) > 0 {
		return c, invalid("its Parquet footer describes other files, such as %q; read those", path)
	}
	c.meta = c.outer.child(chunkMeta)
	c.offset, c.size = c.meta.number(metaData), c.meta.number(metaStored)
	// Some writers put 0 for a page that is not there.
	if at := c.meta.number(metaDictionary); at >= int64(len(Magic)) && (at < c.offset || c.offset == 0) {
		c.offset = at
	}
	if c.offset < int64(len(Magic)) || c.size < 0 || c.size > f.dataEnd-c.offset {
		return c, damaged(fmt.Errorf("a column has %d bytes at offset %d, outside the file's data", c.size, c.offset))
	}
	return c, nil
}

// Rows returns how many rows the file has.
func (f *Footer) Rows() (rows int64) {
	for _, g := range f.Groups {
		rows += g.Rows
	}
	return rows
}
