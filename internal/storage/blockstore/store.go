// Package blockstore owns the replicas on one node's disks.
//
// A block is written in segments, each with a higher generation stamp than the
// last. The server commits a segment only once every node has synced it, so a
// replica may end in an uncommitted tail, which the next segment overwrites.
//
// A replica is one file of 16 KiB chunks, each full chunk followed by its
// CRC32C. The file's name holds the block's id, the generation, the length and
// the CRC of the partial last chunk. Two rules keep every name on disk true of
// its file, whenever the power fails:
//
//  1. Bytes are synced before a rename gives them a name.
//  2. Bytes are overwritten only once no name, synced or not, covers them.
//
// A rename is therefore the commit, and recovery reads nothing but names.
//
// One index spans the disks, so a block has one replica however many files an
// interrupted write or a returning disk has left of it.
package blockstore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync/atomic"
)

// MaxLength is the length of the largest replica.
const MaxLength = 1 << 30

// Store holds the replicas under one folder on each disk, which it must have to
// itself. It is safe for concurrent use. Between calls it keeps no file open, so
// there is nothing to close.
type Store struct {
	disks   []*Disk
	indexes [folderCount]index
	space   space
	damage  atomic.Uint64
}

// Replica describes this node's copy of a block.
type Replica struct {
	ID, Gen uint64
	Length  int64
	// Damaged is set once any part has failed to read back. The other chunks
	// can still be read.
	Damaged bool
}

// List returns the replicas in order of id. It does not touch the disk.
func (s *Store) List() []Replica {
	var list []Replica
	for i := range s.indexes {
		list = s.indexes[i].appendReplicas(list)
	}
	slices.SortFunc(list, func(a, b Replica) int { return cmp.Compare(a.ID, b.ID) })
	return list
}

// DiskOf returns the disk that has a block's replica, or nil. It does not touch it.
func (s *Store) DiskOf(id uint64) *Disk {
	h := s.acquire(id)
	defer h.release()
	if e, _, ok := h.lookup(); ok {
		return h.disk(e)
	}
	return nil
}

// Damage counts the replicas found damaged or missing since Open, each once.
// It does not touch the disk.
func (s *Store) Damage() uint64 { return s.damage.Load() }

// Forestall has a Write that is now making a replica, of up to maxGen, leave none. Delete
// would not find that yet. Forestall waits for no disk.
func (s *Store) Forestall(id, maxGen uint64) {
	h := s.acquire(id)
	defer h.release()
	h.unwanted.Store(maxGen)
}

// Delete removes a replica, unless its generation is above maxGen. It is not an
// error if there is none. A Write that is extending the replica fails. It
// writes nothing, and so works on a full disk.
//
// The removal is not synced: after a power loss the replica may be listed
// again, whole.
func (s *Store) Delete(id, maxGen uint64) error {
	h := s.acquire(id)
	defer h.release()
	h.naming.Lock()
	defer h.naming.Unlock()

	e, _, ok := h.lookup()
	if !ok || e.gen > maxGen {
		return nil
	}
	if err := h.disk(e).fs.Remove(h.path(e)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("delete block %d: %w", id, h.disk(e).judge(err))
	}
	h.drop()
	return nil
}
