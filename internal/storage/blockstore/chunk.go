package blockstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// ChunkSize is the number of bytes that one checksum covers, and so the unit in
// which a damaged replica is lost or still readable.
const ChunkSize = 16 << 10

const (
	crcSize = 4
	// A piece is the data that one read or write of a file moves.
	pieceChunks = 16
	pieceSize   = pieceChunks * ChunkSize
	// writebackSize is how much is written before the disk is told to start on
	// it, so that the disk works while the rest arrives.
	writebackSize = 1 << 20
)

// buffer holds a piece as it lies in the file.
type buffer [pieceSize + pieceChunks*crcSize]byte

var (
	buffers    = sync.Pool{New: func() any { return new(buffer) }}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// fileOffset returns where in the file a replica's byte at offset lies.
func fileOffset(offset int64) int64 { return offset + offset/ChunkSize*crcSize }

// chunkStart returns the offset of the chunk that holds offset.
func chunkStart(offset int64) int64 { return offset - offset%ChunkSize }

// seed returns the starting CRC of the chunk that holds offset. It makes sound
// data in the wrong place fail its check.
func seed(id uint64, offset int64) uint32 {
	var b [16]byte
	binary.LittleEndian.PutUint64(b[:], id)
	binary.LittleEndian.PutUint64(b[8:], uint64(offset/ChunkSize))
	return crc32.Checksum(b[:], castagnoli)
}

// readChunks returns, in buf, the chunks that hold the bytes from offset up to
// end, or as many of them as make a piece. With an error it returns the sound
// chunks before the bad one.
func readChunks(buf *buffer, f io.ReaderAt, id uint64, e entry, offset, end int64) ([]byte, error) {
	start := chunkStart(offset)
	end = min(chunkStart(end+ChunkSize-1), start+pieceSize, e.length)
	n, readErr := f.ReadAt(buf[:fileOffset(end)-fileOffset(start)], fileOffset(start))
	if errors.Is(readErr, io.EOF) {
		readErr = nil
	}

	// The data closes up over the CRCs, in place.
	raw, data := buf[:n], buf[:0]
	for at := start; at < end; at += ChunkSize {
		size := min(ChunkSize, end-at)
		stored := fileOffset(size)
		if int64(len(raw)) < stored {
			return data, fmt.Errorf("chunk at offset %d: %w", at, cmp.Or(readErr, errTruncated))
		}
		want := e.tail
		if size == ChunkSize {
			want = binary.LittleEndian.Uint32(raw[size:])
		}
		if crc32.Update(seed(id, at), castagnoli, raw[:size]) != want {
			return data, fmt.Errorf("chunk at offset %d: checksum mismatch", at)
		}
		data, raw = append(data, raw[:size]...), raw[stored:]
	}
	return data, nil
}

var errTruncated = errors.New("the file is truncated")

// appendChunks writes length bytes from r after the replica that e describes,
// syncs them, and returns e extended by them. It writes no byte that e covers.
func appendChunks(ctx context.Context, f vfs.File, id uint64, e entry, length int64, r io.Reader) (entry, error) {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)

	queued, writeback := fileOffset(e.length), true
	for end := e.length + length; e.length < end; {
		if err := ctx.Err(); err != nil {
			return entry{}, err
		}
		// The data arrives behind room for its CRCs and spreads out in place.
		data := buf[pieceChunks*crcSize:][:min(pieceSize, end-e.length)]
		if _, err := io.ReadFull(r, data); err != nil {
			if errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			return entry{}, fmt.Errorf("receive data: %w", err)
		}
		at, raw := fileOffset(e.length), buf[:0]
		for len(data) > 0 {
			n := min(int64(len(data)), ChunkSize-e.length%ChunkSize)
			e.tail = crc32.Update(e.tail, castagnoli, data[:n])
			e.length += n
			raw, data = append(raw, data[:n]...), data[n:]
			if e.length%ChunkSize == 0 {
				raw = binary.LittleEndian.AppendUint32(raw, e.tail)
				e.tail = seed(id, e.length)
			}
		}
		if _, err := f.WriteAt(raw, at); err != nil {
			return entry{}, err
		}

		// Writeback stops short of the page that the next piece dirties again.
		if upTo := at - at%writebackSize; writeback && upTo > queued {
			waited, err := f.SyncTo(upTo)
			if err != nil {
				return entry{}, err
			}
			// Where SyncTo is a whole sync, more of them only slow the stream.
			queued, writeback = upTo, !waited
		}
	}
	return e, f.Sync()
}
