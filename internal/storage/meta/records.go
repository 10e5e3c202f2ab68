package meta

import (
	"errors"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/wire"
)

// Writers that share a file share no block. Each fills a feeder, a file without a
// name, as if it were alone, and so deals with lost and slow nodes as any writer
// does. A record joins the shared file in the transaction that commits it, as
// pieces of the feeder's blocks. So it is there once and whole or not at all, and
// the file needs no padding, framing or removal of duplicates.

// beginFeeding opens a feeder for the file at path.
func (m *Manager) beginFeeding(tx *journal.Tx, who auth.Identity, cluster *topology.Map, path string) (*wire.Opened, error) {
	file, err := openToWrite(tx.View, who, path)
	if errors.Is(err, fs.ErrNotExist) {
		file, err = createEmpty(tx, who, cluster, path)
	}
	if err != nil {
		return nil, err
	}
	m.oust(tx, file.Id)
	if err := checkNoWriter(tx.View, file.Id); err != nil {
		return nil, err
	}
	feeder := namespace.CreateUnnamed(tx, &record.Inode{Replicas: file.Replicas, BlockSize: file.BlockSize})
	tx.Put(record.Feeders.Num(file.Id).Num(feeder.Id), &record.Mark{})
	return grantLease(tx, who, feeder, &record.Lease{Feeds: file.Id})
}

func createEmpty(tx *journal.Tx, who auth.Identity, cluster *topology.Map, path string) (namespace.Entry, error) {
	inode, err := newInode(tx.View, cluster, &wire.CreateRequest{Path: path, Mode: 0o644})
	if err != nil {
		return namespace.Entry{}, err
	}
	policy := namespace.Policy{Parents: true}
	file, err := namespace.Create(tx, who, path, inode, policy)
	if err != nil {
		return namespace.Entry{}, err
	}
	return file, namespace.Publish(tx, who, file, path, policy)
}

// checkNoFeeders reports that records are being appended to a file, if so.
func checkNoFeeders(v *journal.View, file uint64) error {
	for range journal.Scan[record.Mark](v, record.Feeders.Num(file)) {
		return fault.Newf(fault.ErrLeased, "the file is open for shared appends; if its writers have died, it is free within %v", (leaseTicks+1)*leaseTick)
	}
	return nil
}

// feed appends what is new in a feeder to the shared file if the record is whole,
// and else only checks that it could.
func (m *Manager) feed(tx *journal.Tx, feeder namespace.Entry, lease *record.Lease, whole bool) error {
	file, _, err := namespace.Find(tx.View, lease.Feeds)
	if err != nil || lease.Fed == feeder.Size {
		return err
	}
	added, uncoded := feeder.Size-lease.Fed, file.Uncoded
	if file.Coding != nil {
		uncoded += added
	}
	if !whole {
		return file.CheckResize(tx.View, &record.Inode{Size: file.Size + added, Replicas: file.Replicas, Coding: file.Coding, Uncoded: uncoded, Slack: file.Slack})
	}
	for lease.Fed < feeder.Size {
		e, _ := blockmap.At(tx.View, feeder.Id, lease.Fed)
		start := lease.Fed - e.Offset
		if start >= e.Size() {
			return fault.Newf(fault.ErrLost, "the record's block is gone")
		}
		if e.Replicas != file.Replicas {
			e.Replicas = file.Replicas
			blockmap.Put(tx, m.upkeep, e.ID, e.Block)
		}
		piece := blockmap.Extent{File: file.Id, Offset: file.Size, ID: e.ID, Start: start, Piece: e.Size() - start}
		blockmap.AddPiece(tx, piece)
		blockmap.Disown(tx, feeder.Id, e.Offset) // the last block stays, to grow
		file.Size, lease.Fed = file.Size+piece.Piece, lease.Fed+piece.Piece
	}
	tx.Put(record.Leases.Num(feeder.Id), lease)
	file.Uncoded, file.Modified = uncoded, time.Now().UnixNano()
	return file.Resize(tx)
}

// endFeeding leaves a feeder with only the blocks that the shared file has no
// piece of, so that it can be discarded.
func (m *Manager) endFeeding(tx *journal.Tx, id uint64, lease *record.Lease) {
	if feeder := namespace.FindAnywhere(tx.View, id); feeder.Exists() {
		m.dropPending(tx, feeder)
	}
	blockmap.Disown(tx, id, lease.Fed)
	tx.Delete(record.Feeders.Num(lease.Feeds).Num(id))
}
