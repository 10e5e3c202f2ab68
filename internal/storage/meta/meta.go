// Package meta is the metadata manager: it answers clients' calls about files,
// by way of the namespace and the block map.
package meta

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxReplicas  = 16
	minBlockSize = 4 << 10
	maxBlockSize = 1 << 30

	reapInterval = 250 * time.Millisecond
	reapBudget   = 1000 // entries and blocks in one transaction
)

// Upkeep is the part of the server that looks after replicas.
type Upkeep interface {
	blockmap.Watcher
	// Verify has a node read and check its copy of a block.
	Verify(ctx context.Context, node string, id uint64, b *record.Block) error
}

// A Manager serves the files of one term.
type Manager struct {
	wire.UnimplementedFilesServer
	journal *journal.Journal
	cluster func() *topology.Map
	upkeep  Upkeep
	mounts  *mount.Mirror
	leases  leaseTimers
	load    loadMeter

	shortage shortage
}

// Open begins a term, making an empty namespace if there is none.
func Open(ctx context.Context, j *journal.Journal, cluster func() *topology.Map, upkeep Upkeep, mounts *mount.Mirror) (*Manager, error) {
	err := j.Update(ctx, func(tx *journal.Tx) error {
		namespace.Init(tx)
		blockmap.BeginTerm(tx)
		return nil
	})
	return &Manager{journal: j, cluster: cluster, upkeep: upkeep, mounts: mounts}, err
}

// Run frees what has been removed, purges the trash and ends the leases of
// writers that have gone, until ctx ends.
func (m *Manager) Run(ctx context.Context) error {
	reap, expire := time.NewTicker(reapInterval), time.NewTicker(leaseTick)
	defer reap.Stop()
	defer expire.Stop()
	var err error
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-reap.C:
			err = m.reap(ctx)
		case <-expire.C:
			err = errors.Join(m.expireLeases(ctx), m.purgeTrash(ctx))
		}
	}
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

// reap works for up to one interval, so that leases are not kept waiting.
func (m *Manager) reap(ctx context.Context) error {
	for more, began := true, time.Now(); more && time.Since(began) < reapInterval; {
		err := m.journal.Update(ctx, func(tx *journal.Tx) error {
			more = namespace.Reap(tx, reapBudget, func(file uint64, budget int) int {
				dropLease(tx, file)
				return blockmap.Clear(tx, m.upkeep, file, budget)
			})
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// change runs an edit of the given paths once, however often it is retried.
func (m *Manager) change(ctx context.Context, edit func(*journal.Tx, auth.Identity) error, paths ...string) (*wire.Empty, error) {
	for _, p := range paths {
		if namespace.IsSystem(p) {
			return nil, namespace.ErrSystem
		}
	}
	return journal.Once(ctx, m.journal, func(tx *journal.Tx) (*wire.Empty, error) {
		for _, p := range paths {
			if err := m.mayChange(tx.View, auth.Caller(ctx), p); err != nil {
				return nil, err
			}
		}
		return &wire.Empty{}, edit(tx, auth.Caller(ctx))
	})
}

// Mkdir implements wire.FilesServer.
func (m *Manager) Mkdir(ctx context.Context, req *wire.MkdirRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		return namespace.Mkdir(tx, who, req.Path, req.Mode, req.Parents)
	}, req.Path)
}

// Rename implements wire.FilesServer.
func (m *Manager) Rename(ctx context.Context, req *wire.RenameRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		var err error
		if req.From != req.To {
			if err = m.mounts.Unlink(tx.View, who, req.From, "renamed"); err == nil && req.Overwrite {
				err = m.mounts.Unlink(tx.View, who, req.To, "replaced")
			}
		}
		if err != nil {
			return err
		}
		return namespace.Rename(tx, who, req.From, req.To, namespace.Policy{Replace: req.Overwrite})
	}, req.From, req.To)
}

// Remove implements wire.FilesServer.
func (m *Manager) Remove(ctx context.Context, req *wire.RemoveRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		if err := m.mounts.Unlink(tx.View, who, req.Path, "removed"); err != nil {
			return err
		}
		if req.Trash && TrashIsOn(tx.View) {
			return namespace.Trash(tx, who, req.Path, req.Recursive)
		}
		return namespace.Remove(tx, who, req.Path, req.Recursive)
	}, req.Path)
}

// SetAttributes implements wire.FilesServer.
func (m *Manager) SetAttributes(ctx context.Context, req *wire.SetAttributesRequest) (*wire.Empty, error) {
	return m.change(ctx, func(tx *journal.Tx, who auth.Identity) error {
		if req.Replicas != nil {
			if err := m.setReplicas(tx, who, req.Path, *req.Replicas); err != nil {
				return err
			}
		}
		a := namespace.Attributes{Mode: req.Mode, Owner: req.Owner, Group: req.Group, Modified: req.Modified, Accessed: req.Accessed}
		if req.Coding != nil || req.InheritCoding {
			coding, err := m.folderCoding(req.Coding)
			if err != nil {
				return err
			}
			a.Coding = &coding
		}
		if a == (namespace.Attributes{}) {
			return nil
		}
		return namespace.SetAttributes(tx, who, req.Path, a)
	}, req.Path)
}

func (m *Manager) setReplicas(tx *journal.Tx, who auth.Identity, path string, n uint32) error {
	if err := checkReplicas(n); err != nil {
		return err
	}
	file, err := openToWrite(tx.View, who, path)
	if err != nil {
		return err
	}
	if s := file.Coding.Scheme(); s.Coded() {
		return fault.Newf(fs.ErrInvalid, "the file is coded %v; turn it into replicas first, with `fallow fs setec replicas`", s)
	}
	file.Replicas = n
	if err := file.Resize(tx); err != nil {
		return err
	}
	for e := range blockmap.From(tx.View, file.Id, 0) {
		if e.Start == 0 {
			e.Replicas = n
			blockmap.Put(tx, m.upkeep, e.ID, e.Block)
		}
	}
	return nil
}

func checkReplicas(n uint32) error {
	if n < 1 || n > maxReplicas {
		return fault.Newf(fs.ErrInvalid, "a file can have 1 to %d replicas, not %d", maxReplicas, int32(n))
	}
	return nil
}

func openToWrite(v *journal.View, who auth.Identity, path string) (namespace.Entry, error) {
	e, err := namespace.Open(v, who, path, namespace.Write)
	if err == nil && e.Dir {
		err = fault.ErrIsDir
	}
	return e, err
}
