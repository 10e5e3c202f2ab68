package meta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// Truncating and joining pass extents from file to file, and move no data.

// These bound the transaction.
const (
	maxHanded  = 100_000 // extents
	maxSources = 10_000
)

var errTooManyExtents = fault.Newf(fs.ErrInvalid, "that concerns over %d blocks or runs of records, too many for one step; copy the data instead", maxHanded)

// Truncate implements wire.FilesServer. Readers, jobs and moves rely on the bytes under one
// number never changing, so what is kept becomes a new file. The old one is reaped with the rest.
func (m *Manager) Truncate(ctx context.Context, req *wire.TruncateRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		old, err := m.openToSplice(tx, who, req.Path, namespace.Write)
		switch {
		case err != nil || req.Size == old.Size:
			return err
		case req.Size < 0 || req.Size > old.Size:
			return fault.Newf(fs.ErrInvalid, "the file has %d bytes, and cannot be cut to %d", old.Size, req.Size)
		}
		var kept []blockmap.Extent
		for e := range blockmap.From(tx.View, old.Id, 0) {
			if e.Offset >= req.Size {
				break
			} else if len(kept) == maxHanded {
				return errTooManyExtents
			}
			if e.Offset+e.Size() > req.Size {
				e.Piece = req.Size - e.Offset
			}
			kept = append(kept, e)
		}
		next := proto.CloneOf(old.Inode)
		next.Size, next.Modified, next.Uncoded, next.Slack = req.Size, time.Now().UnixNano(), 0, 0
		for _, e := range kept {
			if e.Shard != nil {
				next.Slack += e.Block.Size() - e.Size()
			} else if next.Coding != nil {
				next.Uncoded += e.Size()
			}
		}
		namespace.Supersede(tx, old, next)
		blockmap.Keep(tx, m.upkeep, kept, next.Id)
		oweConversion(tx, next)
		return nil
	}, req.Path)
}

// Concat implements wire.FilesServer.
func (m *Manager) Concat(ctx context.Context, req *wire.ConcatRequest) (*wire.Empty, error) {
	if n := len(req.Sources); n == 0 || n > maxSources {
		return nil, fault.Newf(fs.ErrInvalid, "from 1 to %d files can be joined to another at once, not %d", maxSources, n)
	}
	paths := append([]string{req.Target}, req.Sources...)
	audit.Touch(ctx, paths...)
	if len(slices.Compact(slices.Sorted(slices.Values(paths)))) < len(paths) {
		return nil, fault.Newf(fs.ErrInvalid, "a file is named twice; the target and the sources must all differ")
	}
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		target, err := m.openToJoin(tx, who, req.Target, namespace.Write)
		if err != nil {
			return err
		}
		budget := maxHanded
		for _, p := range req.Sources {
			if err := m.join(tx, who, target, p, &budget); err != nil {
				return fmt.Errorf("%s: %w", p, err)
			}
		}
		target.Modified = time.Now().UnixNano()
		oweConversion(tx, target.Inode)
		return target.Absorb(tx, who, req.Sources)
	}, paths...)
}

// join grows target, whose inode it shares with the caller, by the extents of the file at p.
// It takes their number from budget.
func (m *Manager) join(tx *journal.Tx, who auth.Identity, target namespace.Entry, p string, budget *int) error {
	if err := m.mounts.Unlink(tx.View, who, p, "removed"); err != nil {
		return err
	}
	source, err := m.openToJoin(tx, who, p, namespace.Read)
	if err != nil {
		return err
	}
	if source.Coding.Scheme() != target.Coding.Scheme() {
		return fault.Newf(fs.ErrInvalid, "its coding differs from the target's; convert one of them with `fallow fs setec`")
	}
	for e := range blockmap.From(tx.View, source.Id, 0) {
		if *budget--; *budget < 0 {
			return errTooManyExtents
		}
		if e.Start == 0 && e.Shard == nil && e.Replicas != target.Replicas {
			e.Replicas = target.Replicas
			blockmap.Put(tx, m.upkeep, e.ID, e.Block)
		}
	}
	blockmap.Hand(tx, source.Id, target.Id, target.Size)
	target.Size, target.Uncoded, target.Slack = target.Size+source.Size, target.Uncoded+source.Uncoded, target.Slack+source.Slack
	return nil
}

// openToJoin is openToSplice, but takes a folder for a bad argument.
func (m *Manager) openToJoin(tx *journal.Tx, who auth.Identity, p string, need namespace.Access) (namespace.Entry, error) {
	file, err := m.openToSplice(tx, who, p, need)
	if errors.Is(err, fault.ErrIsDir) {
		err = fault.Newf(fs.ErrInvalid, "it is a folder, and only files can be joined")
	}
	return file, err
}

// openToSplice returns the file at p, if who has the given access and nobody is writing it.
func (m *Manager) openToSplice(tx *journal.Tx, who auth.Identity, p string, need namespace.Access) (namespace.Entry, error) {
	file, err := namespace.Open(tx.View, who, p, need)
	if err != nil {
		return file, err
	} else if file.Dir {
		return file, fault.ErrIsDir
	}
	return file, m.claim(tx, file.Id)
}
