// Package chunk owns the layout of a replica's file: its bytes in chunks, each full one
// followed by its CRC. It also lets a node lend such a file to a process of its own.
package chunk

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"sync"
)

const (
	// Size is the number of bytes that one checksum covers, and so the unit in which a
	// damaged replica is lost or still readable.
	Size = 16 << 10
	// CRCSize is that of the checksum.
	CRCSize = 4
	// PieceChunks is how many make a piece: the data that one read or write of a file moves.
	PieceChunks = 16
	// PieceSize is that data in bytes.
	PieceSize = PieceChunks * Size
)

// A Buffer holds a piece as it lies in the file.
type Buffer [PieceSize + PieceChunks*CRCSize]byte

// Buffers has spare ones.
var Buffers = sync.Pool{New: func() any { return new(Buffer) }}

// Table is that of the CRC.
var Table = crc32.MakeTable(crc32.Castagnoli)

// FileOffset returns where in the file a replica's byte at offset lies.
func FileOffset(offset int64) int64 { return offset + offset/Size*CRCSize }

// Start returns the offset of the chunk that holds offset.
func Start(offset int64) int64 { return offset - offset%Size }

// Seed returns the starting CRC of the chunk that holds offset. It makes sound
// data in the wrong place fail its check.
func Seed(block uint64, offset int64) uint32 {
	var b [16]byte
	binary.LittleEndian.PutUint64(b[:], block)
	binary.LittleEndian.PutUint64(b[8:], uint64(offset/Size))
	return crc32.Checksum(b[:], Table)
}

// A Replica is what it takes to check a file.
type Replica struct {
	Block  uint64
	Length int64
	Tail   uint32 // the CRC of the last chunk, if that is not full
}

// ErrTruncated is the error for a file that is shorter than its replica.
var ErrTruncated = errors.New("the file is truncated")

// Read returns, in buf, the chunks that hold the bytes from offset up to end, or as many
// of them as make a piece. With an error it returns the sound chunks before the bad one.
func (r Replica) Read(buf *Buffer, f io.ReaderAt, offset, end int64) ([]byte, error) {
	start := Start(offset)
	end = min(Start(end+Size-1), start+PieceSize, r.Length)
	n, readErr := f.ReadAt(buf[:FileOffset(end)-FileOffset(start)], FileOffset(start))
	if errors.Is(readErr, io.EOF) {
		readErr = nil
	}

	// The data closes up over the CRCs, in place.
	raw, data := buf[:n], buf[:0]
	for at := start; at < end; at += Size {
		size := min(Size, end-at)
		stored := FileOffset(size)
		if int64(len(raw)) < stored {
			return data, fmt.Errorf("chunk at offset %d: %w", at, cmp.Or(readErr, ErrTruncated))
		}
		want := r.Tail
		if size == Size {
			want = binary.LittleEndian.Uint32(raw[size:])
		}
		if crc32.Update(Seed(r.Block, at), Table, raw[:size]) != want {
			return data, fmt.Errorf("chunk at offset %d: checksum mismatch", at)
		}
		data, raw = append(data, raw[:size]...), raw[stored:]
	}
	return data, nil
}

// Within returns those of the bytes that Read has given which lie from offset up to end.
func Within(data []byte, offset, end int64) []byte {
	data = data[min(int64(len(data)), offset%Size):]
	return data[:min(int64(len(data)), end-offset)]
}
