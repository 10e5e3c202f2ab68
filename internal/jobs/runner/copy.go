package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/shipping"
	"github.com/fallow/fallow/internal/wire"
)

// A task of a move has no command: its worker copies pieces of files from another subcluster.

// Pieces are copied side by side while they come to less than copyWeight, of which each
// stands for at least leastCopy. A writer's buffers are up to three times its weight.
const (
	copyWeight = 32 << 20
	leastCopy  = 2 << 20
)

func (s *shift) copyPieces(ctx context.Context) error {
	copies, ctx := errgroup.WithContext(ctx)
	room := semaphore.NewWeighted(copyWeight)
	var copied atomic.Int64
	for _, p := range s.task.Pieces {
		weight := min(max(p.Length, leastCopy), copyWeight)
		if err := room.Acquire(ctx, weight); err != nil {
			return cmp.Or(copies.Wait(), err)
		}
		copies.Go(func() error {
			defer room.Release(weight)
			n, err := s.copyPiece(ctx, p)
			copied.Add(n)
			return err
		})
	}
	err := copies.Wait()
	s.bytesIn, s.bytesOut = copied.Load(), copied.Load()
	return err
}

// copyPiece leaves out a file that has been removed since, and one that an earlier attempt
// has copied. Whoever runs the move looks at what there is.
func (s *shift) copyPiece(ctx context.Context, p *wire.Piece) (int64, error) {
	from, err := s.files.Open(ctx, p.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	stat, _ := from.Stat() // it asks nobody
	info := stat.(*client.FileInfo)
	opts := &client.CreateOptions{Mode: 0o600, BlockSize: info.BlockSize(), Coding: info.Coding()}
	if opts.Coding == nil {
		opts.Replicas = info.Replicas()
	}
	to, err := s.files.Create(ctx, s.task.CopyTo+"/"+shipping.CopyName(p.File, p.Offset, s.task.JobNumber), opts)
	if errors.Is(err, fs.ErrExist) {
		return 0, nil
	} else if err != nil {
		return 0, fmt.Errorf("copy %q: %w", info.Name(), errors.Unwrap(err))
	}
	defer to.Abort()
	buf := make([]byte, min(p.Length, 4<<20))
	for at, end := p.Offset, p.Offset+p.Length; at < end; at += int64(len(buf)) {
		buf = buf[:min(int64(len(buf)), end-at)]
		if _, err := from.ReadAt(buf, at); errors.Is(err, fs.ErrNotExist) {
			return 0, nil
		} else if err != nil {
			return 0, fmt.Errorf("copy %q: %w", info.Name(), err)
		} else if _, err := to.Write(buf); err != nil {
			return 0, err
		}
	}
	if err := to.Close(); err != nil && !errors.Is(err, fs.ErrExist) {
		return 0, err
	}
	return p.Length, nil
}
