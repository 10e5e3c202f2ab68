package blockstore

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/chunk"
)

// Trim cuts a replica down to length bytes, if there is a longer one. It takes no space, and
// what lies below the length survives any error or crash.
func (s *Store) Trim(ctx context.Context, id uint64, length int64) error {
	return s.write(ctx, Segment{ID: id, Offset: length}, func(h *handle) error {
		e, _, ok := h.lookup()
		if !ok || e.length <= length {
			return nil
		}
		return h.disk(e).judge(h.shorten(length))
	})
}

func (h *handle) shorten(length int64) error {
	f, old, base, err := h.openAt(length)
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	return h.cut(f, old, base)
}

// extend writes a segment into the replica's file.
func (h *handle) extend(ctx context.Context, seg Segment, r io.Reader) error {
	f, old, base, err := h.openAt(seg.Offset)
	if err != nil {
		return err
	}
	defer closeQuietly(f)
	kept := footprint(base.length)
	growth, freed := footprint(seg.Offset+seg.Length)-kept, footprint(old.length)-kept
	if err := h.reserve(growth, freed, h.disk(old)); err != nil {
		return err
	}
	if err := h.cut(f, old, base); err != nil {
		return err
	}
	e, err := appendChunks(ctx, f, h.id, base, seg.Length, r)
	if err != nil {
		trim(f, base.length)
		return err
	}
	e.gen = seg.Gen
	if err := h.rename(e); err != nil {
		return err
	}
	h.unreserve()
	return h.unsettleOn(h.folder(old).sync())
}

// openAt opens the replica's file, and returns its entry and that of its first length bytes.
func (h *handle) openAt(length int64) (f vfs.File, old, base entry, err error) {
	f, old, epoch, err := h.openForWrite()
	if err != nil {
		return nil, old, base, err
	}
	if base, err = prefix(f, h.id, old, length); err != nil {
		closeQuietly(f)
		if err = h.blame(epoch, err); errors.Is(err, errChanged) {
			err = errAbsent // under its writer, a replica can only be deleted or lost
		}
	}
	return f, old, base, err
}

// cut drops what the replica's file holds beyond base.
func (h *handle) cut(f vfs.File, old, base entry) error {
	// The old name's CRCs cover the tail, and with it committed bytes in the
	// same chunk. That name must be gone for good before the tail is touched.
	if base.length < old.length {
		if err := h.rename(base); err != nil {
			return err
		}
		if err := h.unsettleOn(h.folder(old).sync()); err != nil {
			return err
		}
	}
	trim(f, base.length)
	return nil
}

// prefix returns the entry for a replica's first length bytes, having verified
// the chunk that they end in.
func prefix(f vfs.File, id uint64, e entry, length int64) (entry, error) {
	short := entry{disk: e.disk, gen: e.gen, length: length, tail: chunk.Seed(id, length)}
	if length == 0 {
		return short, nil
	}
	buf := chunk.Buffers.Get().(*chunk.Buffer)
	defer chunk.Buffers.Put(buf)
	last, err := e.replica(id).Read(buf, f, length-1, length)
	if err != nil {
		return entry{}, err
	}
	short.tail = crc32.Update(short.tail, chunk.Table, last[:length%chunk.Size])
	return short, nil
}

func (h *handle) openForWrite() (f vfs.File, e entry, epoch int, err error) {
	err = h.withSoundFile(func(sound entry, path string) (err error) {
		disk := h.disk(sound).fs
		// OpenReadWrite would hide the loss of the file by creating it.
		if _, err := disk.Stat(path); err != nil {
			return err
		}
		var ok bool
		if e, epoch, ok = h.lookup(); !ok {
			return errDiskFailed
		}
		f, err = disk.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
		return err
	})
	return f, e, epoch, err
}

// rename gives the replica's file the name of e.
func (h *handle) rename(e entry) error {
	return h.withSoundFile(func(old entry, path string) error {
		if err := h.disk(e).fs.Rename(path, h.path(e)); err != nil {
			return err
		}
		return h.set(e, e.length < old.length)
	})
}

// withSoundFile runs do under naming, unless the replica has been deleted or
// found damaged: neither waits for a writer.
func (h *handle) withSoundFile(do func(e entry, path string) error) error {
	h.naming.Lock()
	defer h.naming.Unlock()
	e, _, ok := h.lookup()
	switch {
	case !ok:
		return errAbsent
	case e.damaged:
		return errDamaged
	}
	err := do(e, h.path(e))
	if errors.Is(err, fs.ErrNotExist) {
		return h.vanished()
	}
	return err
}
