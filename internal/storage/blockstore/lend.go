package blockstore

import (
	"errors"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/chunk"
)

// Lend returns a replica's file for another process to read. It fails as Read would. The
// caller must close the file.
func (s *Store) Lend(id, minGen uint64, length int64) (*os.File, chunk.Replica, error) {
	h := s.acquire(id)
	defer h.release()
	r := reader{handle: h, minGen: minGen, end: length}
	defer r.close()
	if err := r.open(); err != nil {
		return nil, chunk.Replica{}, err
	} else if r.file.Fd() == vfs.InvalidFd {
		return nil, chunk.Replica{}, errors.ErrUnsupported
	}
	fd, err := unix.FcntlInt(r.file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, chunk.Replica{}, err
	}
	return os.NewFile(uintptr(fd), "replica"), r.entry.replica(id), nil
}
