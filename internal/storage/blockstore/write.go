package blockstore

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/fallow/fallow/internal/chunk"
	"github.com/fallow/fallow/internal/fault"
)

// Segment is one step in the writing of a block.
type Segment struct {
	// BaseGen is the block's last committed generation, and Gen the new one.
	ID, BaseGen, Gen uint64
	// Offset is the block's committed length.
	Offset, Length int64
}

// Write stores exactly seg.Length bytes from r at seg.Offset, in place of
// anything the replica holds from there on, and returns once they are durable.
// What lies below the offset survives any error or crash. A second writer of
// the block waits for its turn; ctx does not interrupt a blocked read of r.
//
// A segment at offset 0 creates the replica if there is none; any other fails
// with fs.ErrNotExist. Write fails with fault.ErrStale unless the replica's
// generation is at least seg.BaseGen and below seg.Gen and the replica reaches
// the offset, with fault.ErrCorrupt if it is damaged, and with fault.ErrNoSpace
// if the segment does not fit.
func (s *Store) Write(ctx context.Context, seg Segment, r io.Reader) error {
	return s.write(ctx, seg, func(h *handle) error {
		e, _, ok := h.lookup()
		switch {
		case !ok && seg.Offset == 0:
			if err := h.install(ctx, seg, r); err != nil || seg.Gen > h.unwanted.Load() {
				return err
			}
			return cmp.Or(s.Delete(seg.ID, seg.Gen), errAbsent)
		case !ok:
			return errAbsent
		case e.gen >= seg.Gen:
			return overtaken(e, seg.Gen)
		}
		if err := e.reaches(seg.BaseGen, seg.Offset); err != nil {
			return err
		}
		return h.disk(e).judge(h.extend(ctx, seg, r))
	})
}

// Replace stores a whole replica of length bytes from r, and swaps it for any
// that is there once it is durable. Until then both take space, and the old one
// can be read. It fails with fault.ErrStale if the old one is sound and above
// gen, and with fault.ErrNoSpace if the new one does not fit.
func (s *Store) Replace(ctx context.Context, id, gen uint64, length int64, r io.Reader) error {
	seg := Segment{ID: id, Gen: gen, Length: length}
	return s.write(ctx, seg, func(h *handle) error {
		// A damaged replica takes no segments, so nothing else would ever rid it
		// of the generation of one that was never committed.
		if e, _, ok := h.lookup(); ok && e.gen > gen && !e.damaged {
			return overtaken(e, gen)
		}
		return h.install(ctx, seg, r)
	})
}

func overtaken(e entry, gen uint64) error {
	return fault.Newf(fault.ErrStale, "generation %d comes too late: the replica is at generation %d", gen, e.gen)
}

// write runs do as the block's only writer.
func (s *Store) write(ctx context.Context, seg Segment, do func(*handle) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("write block %d: %w", seg.ID, err)
		}
	}()
	if err := checkRange(seg.Offset, seg.Length); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	h := s.acquire(seg.ID)
	defer h.release()
	select {
	case h.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() {
		h.unreserve()
		<-h.turn
	}()
	if err := h.settle(); err != nil {
		return err
	}
	return do(h)
}

// install writes a new file, on the disk that suits best, and makes it the replica.
func (h *handle) install(ctx context.Context, seg Segment, r io.Reader) (err error) {
	if err := h.reserve(footprint(seg.Length), 0, h.store.disks...); err != nil {
		return err
	}
	disk := h.target
	defer func() { err = disk.judge(err) }()
	empty := entry{disk: disk.number, gen: seg.Gen, tail: chunk.Seed(h.id, 0)}
	folder := h.folder(empty)
	temp := folder.join(tempName(h.id))
	f, err := folder.create(temp)
	if err != nil {
		return err
	}
	e, err := appendChunks(ctx, f, h.id, empty, seg.Length, r)
	closeQuietly(f)

	h.naming.Lock()
	defer h.naming.Unlock()
	if err == nil {
		err = disk.fs.Rename(temp, h.path(e))
	}
	if err != nil {
		_ = disk.fs.Remove(temp) // or else the next Open does
		return err
	}
	// Readers keep to the old file meanwhile. Even if the sync fails the new
	// file has to be listed, as it may have taken the old one's very name.
	err = folder.sync()
	old, _, existed := h.lookup()
	err = cmp.Or(h.set(e, true), err)
	h.unreserve()
	if err == nil && existed && (old.disk != e.disk || h.path(old) != h.path(e)) {
		err = h.disk(old).judge(h.folder(old).remove(fileName(h.id, old)))
	}
	return h.unsettleOn(err)
}
