package ensemble

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/fallow/fallow/internal/backup"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const partSize = 256 << 10

func (s service) Snapshot(_ *wire.Empty, stream wire.Servers_SnapshotServer) error {
	m := s.member
	tmp, err := os.MkdirTemp(m.path(scratchDir), "checkpoint-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(tmp) }() // or else the next start does
	dir := filepath.Join(tmp, stateDir)
	if err := m.store.Load().Checkpoint(dir); err != nil {
		return err
	}
	var subcluster string
	if err := s.Journal.View(func(v *journal.View) error {
		if v.Has(record.Mounts) {
			subcluster = m.Subcluster()
		}
		return nil
	}); err != nil {
		return err
	}
	w := bufio.NewWriterSize(partWriter{stream}, partSize)
	return cmp.Or(backup.Write(w, m.Authority, subcluster, dir), w.Flush())
}

type partWriter struct{ stream wire.Servers_SnapshotServer }

func (w partWriter) Write(p []byte) (int, error) {
	return len(p), w.stream.Send(&wire.SnapshotPart{Data: bytes.Clone(p)})
}

// Snapshot returns a backup of the leader's state, to be read until ctx ends.
func Snapshot(ctx context.Context, leader wire.ServersClient) (io.Reader, error) {
	stream, err := leader.Snapshot(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	// A refusal would otherwise pass for a damaged archive.
	first, err := stream.Recv()
	return &partReader{stream, first.GetData()}, err
}

type partReader struct {
	stream wire.Servers_SnapshotClient
	unread []byte
}

func (r *partReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		part, err := r.stream.Recv()
		if err != nil {
			return 0, err
		}
		r.unread = part.Data
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
