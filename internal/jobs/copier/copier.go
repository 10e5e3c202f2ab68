// Package copier does the work of the tasks that have no command. It copies pieces of files
// from one subcluster to another for a move, and converts files to their coding.
package copier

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

// Pieces are copied side by side while they come to less than copyWeight, of which each
// stands for at least leastCopy. A writer's buffers are up to three times its weight.
const (
	copyWeight = 32 << 20
	leastCopy  = 2 << 20
)

// Copy stores each piece as a file in a folder, kept as its own file is and named for the
// given job. It returns how many bytes it has copied.
func Copy(ctx context.Context, files *client.Client, pieces []*wire.Piece, folder string, job uint64) (int64, error) {
	return each(ctx, pieces, func(ctx context.Context, p *wire.Piece) (int64, error) {
		return copyPiece(ctx, files, p, folder+"/"+shipping.CopyName(p.File, p.Offset, job))
	})
}

// each calls do for the pieces until one fails, and adds up what it returns.
func each(ctx context.Context, pieces []*wire.Piece, do func(context.Context, *wire.Piece) (int64, error)) (int64, error) {
	copies, ctx := errgroup.WithContext(ctx)
	room := semaphore.NewWeighted(copyWeight)
	var copied atomic.Int64
	for _, p := range pieces {
		weight := min(max(p.Length, leastCopy), copyWeight)
		if err := room.Acquire(ctx, weight); err != nil {
			return 0, cmp.Or(copies.Wait(), err)
		}
		copies.Go(func() error {
			defer room.Release(weight)
			n, err := do(ctx, p)
			copied.Add(n)
			return err
		})
	}
	err := copies.Wait()
	return copied.Load(), err
}

// copyPiece leaves out a file that has been removed since, and one that an earlier attempt
// has copied. Whoever runs the move looks at what there is.
func copyPiece(ctx context.Context, files *client.Client, p *wire.Piece, name string) (int64, error) {
	from, err := files.Open(ctx, p.Path)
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
	to, err := files.Create(ctx, name, opts)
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
