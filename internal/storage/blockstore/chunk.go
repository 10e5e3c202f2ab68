package blockstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/chunk"
)

// writebackSize is how much is written before the disk is told to start on it, so that
// the disk works while the rest arrives.
const writebackSize = 1 << 20

func (e entry) replica(id uint64) chunk.Replica {
	return chunk.Replica{Block: id, Length: e.length, Tail: e.tail}
}

// appendChunks writes length bytes from r after the replica that e describes,
// syncs them, and returns e extended by them. It writes no byte that e covers.
func appendChunks(ctx context.Context, f vfs.File, id uint64, e entry, length int64, r io.Reader) (entry, error) {
	buf := chunk.Buffers.Get().(*chunk.Buffer)
	defer chunk.Buffers.Put(buf)

	queued, writeback := chunk.FileOffset(e.length), true
	for end := e.length + length; e.length < end; {
		if err := ctx.Err(); err != nil {
			return entry{}, err
		}
		// The data arrives behind room for its CRCs and spreads out in place.
		data := buf[chunk.PieceChunks*chunk.CRCSize:][:min(chunk.PieceSize, end-e.length)]
		if _, err := io.ReadFull(r, data); err != nil {
			if errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			return entry{}, fmt.Errorf("receive data: %w", err)
		}
		at, raw := chunk.FileOffset(e.length), buf[:0]
		for len(data) > 0 {
			n := min(int64(len(data)), chunk.Size-e.length%chunk.Size)
			e.tail = crc32.Update(e.tail, chunk.Table, data[:n])
			e.length += n
			raw, data = append(raw, data[:n]...), data[n:]
			if e.length%chunk.Size == 0 {
				raw = binary.LittleEndian.AppendUint32(raw, e.tail)
				e.tail = chunk.Seed(id, e.length)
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
