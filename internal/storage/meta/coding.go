package meta

import (
	"cmp"
	"io/fs"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/storage/blockmap"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/storage/topology"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// maxRecoded bounds the transaction that swaps the blocks of a file.
const maxRecoded = 200_000

// newInode settles how a new file is kept: as asked, else as its folder says,
// else by default.
func newInode(v *journal.View, cluster *topology.Map, req *wire.CreateRequest) (*record.Inode, error) {
	asked := cmp.Or(req.BlockSize, namespace.DefaultBlockSize)
	if req.Plain && asked > 0 {
		req = proto.CloneOf(req)
		req.BlockSize = min(max(asked, minBlockSize), maxBlockSize)
		if req.Coding == nil && namespace.CodingFor(v, req.Path).Scheme().Coded() {
			req.Replicas = 0
		}
	}
	inode, err := layOut(v, cluster, req)
	if err == nil && inode.BlockSize != asked {
		inode.AskedBlockSize = asked
	}
	return inode, err
}

func layOut(v *journal.View, cluster *topology.Map, req *wire.CreateRequest) (*record.Inode, error) {
	inode := &record.Inode{Mode: req.Mode, Replicas: cmp.Or(req.Replicas, namespace.DefaultReplicas), BlockSize: cmp.Or(req.BlockSize, namespace.DefaultBlockSize)}
	if err := checkReplicas(inode.Replicas); err != nil {
		return nil, err
	}
	if inode.BlockSize < minBlockSize || inode.BlockSize > maxBlockSize {
		return nil, fault.Newf(fs.ErrInvalid, "the block size must be from %s to %s", size.Format(minBlockSize), size.Format(maxBlockSize))
	}
	scheme := req.Coding.Scheme()
	if req.Coding == nil && req.Replicas == 0 {
		scheme = namespace.CodingFor(v, req.Path).Scheme()
	}
	if !scheme.Coded() {
		return inode, nil
	}
	if req.Replicas != 0 {
		return nil, fault.Newf(fs.ErrInvalid, "a file has either replicas or a coding, not both")
	}
	if err := checkScheme(cluster, scheme); err != nil {
		return nil, err
	}
	// Blocks end with a stripe. Those too small to code bear as many losses as
	// the others, as far as the default allows.
	if req.BlockSize == 0 {
		inode.BlockSize -= inode.BlockSize % scheme.Segment() // so that no segment straddles two
	}
	inode.BlockSize = max(inode.BlockSize/scheme.Stripe(), 1) * scheme.Stripe()
	inode.Coding, inode.Replicas = record.NewCoding(scheme), uint32(min(scheme.Parity+1, namespace.DefaultReplicas))
	return inode, nil
}

func checkScheme(cluster *topology.Map, s erasure.Scheme) error {
	if err := s.Check(); err != nil {
		return err
	}
	if have := cluster.Known(); have < s.Shards() {
		return fault.Newf(fs.ErrInvalid, "coding %v needs %d nodes that lend space, and the cluster has %d; add %d, or choose fewer shards",
			s, s.Shards(), have, s.Shards()-have)
	}
	return nil
}

// folderCoding returns what a folder is to say, which for nil is nothing.
func (m *Manager) folderCoding(c *wire.Coding) (*record.Coding, error) {
	if c == nil {
		return nil, nil
	}
	if s := c.Scheme(); s.Coded() {
		if err := checkScheme(m.cluster(), s); err != nil {
			return nil, err
		}
	}
	return record.NewCoding(c.Scheme()), nil
}

// beginRecoding opens a file to be filled with the contents of the one at path.
// That one is not touched before finishRecoding, so a failure loses nothing.
func beginRecoding(tx *journal.Tx, who auth.Identity, path string, inode *record.Inode) (*wire.Opened, error) {
	original, err := openToWrite(tx.View, who, path)
	if err != nil {
		return nil, err
	}
	return grantRecoding(tx, who, original, inode, &record.Lease{Recodes: original.Id})
}

func grantRecoding(tx *journal.Tx, who auth.Identity, original namespace.Entry, inode *record.Inode, lease *record.Lease) (*wire.Opened, error) {
	extents := 0
	for range blockmap.From(tx.View, original.Id, 0) {
		if extents++; extents > maxRecoded {
			return nil, fault.Newf(fs.ErrInvalid, "the file is in over %d blocks or runs of records, too many to convert in place; copy it instead", maxRecoded)
		}
	}
	recoded := &record.Inode{Size: original.Size, Replicas: inode.Replicas, Coding: inode.Coding}
	if err := original.CheckResize(tx.View, recoded); err != nil {
		return nil, err
	}
	return grantLease(tx, who, namespace.CreateUnnamed(tx, inode), lease)
}

// finishRecoding gives the original file the blocks of its copy, and the copy,
// which is about to be discarded, the original's.
func finishRecoding(tx *journal.Tx, cluster *topology.Map, copied namespace.Entry, lease *record.Lease) error {
	id := lease.Recodes
	original, _, err := namespace.Find(tx.View, id)
	if err := cmp.Or(err, checkNoWriter(tx.View, id), checkNoFeeders(tx.View, id)); err != nil {
		return err
	}
	if lease.Converts && original.Coding.Scheme() != copied.Coding.Scheme() {
		return fault.Newf(fs.ErrNotExist, "the file has been given another coding meanwhile")
	}
	if original.Size != copied.Size {
		return fault.Newf(fault.ErrLeased, "the file has been appended to meanwhile; try again")
	}
	if err := checkWhole(tx.View, cluster, copied.Id); err != nil {
		return err
	}
	blockmap.Swap(tx, id, copied.Id)
	original.AskedBlockSize = cmp.Or(original.AskedBlockSize, original.BlockSize) // on which Hadoop's checksum of it depends
	original.Coding, original.Replicas, original.BlockSize, original.Uncoded = copied.Coding, copied.Replicas, copied.BlockSize, copied.Uncoded
	original.Slack = 0
	tx.Delete(record.Conversions.Num(id))
	return original.Resize(tx)
}

// checkWhole reports a block of the file that lacks a copy or shard on a live node.
func checkWhole(v *journal.View, cluster *topology.Map, file uint64) error {
	return checkCopies(v, cluster, file, func(name string) bool { return cluster.Named(name).State != inventory.Live })
}

func checkCopies(v *journal.View, cluster *topology.Map, file uint64, away func(node string) bool) error {
	for e := range blockmap.From(v, file, 0) {
		for _, b := range blockmap.Parts(v, e.ID, e.Block) {
			if live := slices.DeleteFunc(cluster.Names(b.Nodes), away); len(live) < max(min(int(b.Replicas), cluster.Known()), 1) {
				return fault.Newf(fault.ErrUnavailable, "the new block at byte %d lacks copies or shards, so the old ones stay; try again when the nodes are back", e.Offset)
			}
		}
	}
	return nil
}
