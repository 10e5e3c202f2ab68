package blockstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

// Read writes a range of a replica to w in pieces of at most 256 KiB. It
// verifies each chunk before any of its bytes go out, and stops at the first
// bad one. Writers do not disturb it, except that an uncommitted tail may
// change as it is read.
//
// It fails with fs.ErrNotExist if there is no replica, with fault.ErrStale if
// the replica is below minGen or too short, and with fault.ErrCorrupt if a
// chunk is wrong, missing or unreadable, which marks the replica as damaged. An
// error from w is returned as it is.
func (s *Store) Read(w io.Writer, id, minGen uint64, offset, length int64) error {
	return s.scan(id, minGen, offset, length, func(piece []byte) error {
		_, err := w.Write(piece)
		return err
	})
}

// Verify checks the first length bytes of a replica as Read does.
func (s *Store) Verify(ctx context.Context, id, minGen uint64, length int64) error {
	return s.scan(id, minGen, 0, length, func([]byte) error { return ctx.Err() })
}

func (s *Store) scan(id, minGen uint64, offset, length int64, emit func([]byte) error) error {
	if err := checkRange(offset, length); err != nil {
		return fmt.Errorf("read block %d: %w", id, err)
	}
	h := s.acquire(id)
	defer h.release()
	buf := chunk.Buffers.Get().(*chunk.Buffer)
	defer chunk.Buffers.Put(buf)
	r := reader{handle: h, minGen: minGen, offset: offset, end: offset + length}
	defer r.close()

	for {
		piece, err := r.next(buf)
		if len(piece) > 0 {
			if err := emit(piece); err != nil {
				return err
			}
		}
		switch {
		case errors.Is(err, errChanged):
			r.close()
		case err != nil:
			return fmt.Errorf("read block %d: %w", id, err)
		case r.offset == r.end:
			return nil
		}
	}
}

func checkRange(offset, length int64) error {
	if offset < 0 || length < 0 || length > MaxLength-offset {
		return fault.Newf(fs.ErrInvalid, "%d bytes at offset %d do not fit a block of at most %d bytes", length, offset, MaxLength)
	}
	return nil
}

// reader works through a range. An open file and the entry that named it stay
// true of each other through appends and renames, so it takes no lock.
type reader struct {
	handle      *handle
	minGen      uint64
	offset, end int64

	file  vfs.File
	entry entry
	epoch int
}

// next returns the next verified bytes, in buf. Like an io.Reader it may return
// both bytes and an error.
func (r *reader) next(buf *chunk.Buffer) ([]byte, error) {
	if r.file == nil {
		if err := r.open(); err != nil {
			return nil, err
		}
	}
	if r.offset == r.end {
		return nil, nil
	}
	disk := r.handle.disk(r.entry)
	disk.active.Add(1)
	data, err := r.entry.replica(r.handle.id).Read(buf, r.file, r.offset, r.end)
	disk.active.Add(-1)
	data = chunk.Within(data, r.offset, r.end)
	r.offset += int64(len(data))
	if err != nil {
		err = r.handle.blame(r.epoch, err)
	}
	return data, err
}

func (r *reader) open() error {
	h := r.handle
	var ok bool
	if r.entry, r.epoch, ok = h.lookup(); !ok {
		return errAbsent
	}
	if err := r.entry.reaches(r.minGen, r.end); err != nil {
		return err
	}
	f, err := h.disk(r.entry).fs.Open(h.path(r.entry))
	if errors.Is(err, fs.ErrNotExist) {
		// Either the file is lost, or a rename has just taken effect and the
		// entry is about to follow. The lock waits for that.
		h.naming.Lock()
		defer h.naming.Unlock()
		if e, epoch, _ := h.lookup(); e != r.entry || epoch != r.epoch {
			return errChanged
		}
		return h.vanished()
	}
	if err != nil {
		return h.blame(r.epoch, err)
	}
	r.file = f
	return nil
}

func (r *reader) close() {
	if r.file != nil {
		closeQuietly(r.file)
		r.file = nil
	}
}

// reaches returns fault.ErrStale unless the replica is that new and that long.
func (e entry) reaches(gen uint64, length int64) error {
	if e.gen < gen || e.length < length {
		return fault.Newf(fault.ErrStale, "the replica has %d bytes of generation %d, short of %d bytes of generation %d",
			e.length, e.gen, length, gen)
	}
	return nil
}
