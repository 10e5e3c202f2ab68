// Package blockmap owns the records of blocks: which make up a file, and which
// nodes hold each. They are journaled, so a new leader knows where everything
// is without waiting for any node.
package blockmap

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A Watcher hears of committed changes. Its methods must not block.
type Watcher interface {
	// Changed says that a block's record is now b, which must not be altered.
	Changed(id uint64, b *record.Block)
	// Released says that node is no longer asked to hold the block.
	Released(id, node uint64)
}

// Get returns a block's record, or nil.
func Get(v *journal.View, id uint64) *record.Block {
	b := new(record.Block)
	if !v.Get(record.Blocks.Num(id), b) {
		return nil
	}
	return b
}

// Put stores a block's record, or deletes it if b is nil.
func Put(tx *journal.Tx, w Watcher, id uint64, b *record.Block) {
	before, after := Holders(Get(tx.View, id)), Holders(b)
	for _, node := range before {
		if !slices.Contains(after, node) {
			tx.Delete(record.Holdings.Num(node).Num(id))
			tx.OnCommit(func() { w.Released(id, node) })
		}
	}
	for _, node := range after {
		if !slices.Contains(before, node) {
			tx.Put(record.Holdings.Num(node).Num(id), &record.Mark{})
		}
	}
	if b == nil {
		tx.Delete(record.Blocks.Num(id))
		return
	}
	tx.Put(record.Blocks.Num(id), b)
	tx.OnCommit(func() { w.Changed(id, b) })
}

// Holders returns every node that b, which may be nil, has any use for.
func Holders(b *record.Block) []uint64 {
	nodes := slices.Concat(b.GetNodes(), b.GetDamaged(), b.GetPending().GetNodes())
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// HeldBy yields the blocks of which node is a holder.
func HeldBy(v *journal.View, node uint64) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		prefix := record.Holdings.Num(node)
		for key := range journal.Scan[record.Mark](v, prefix) {
			if !yield(key.NumAfter(prefix)) {
				return
			}
		}
	}
}

// First returns the id that stands for the whole block of which b is a part.
func First(id uint64, b *record.Block) uint64 { return id - uint64(b.GetShard().GetIndex()) }

// Parts returns the records of the block of which b, with the given id, is a part:
// its shards in order, or else b alone.
func Parts(v *journal.View, id uint64, b *record.Block) []*record.Block {
	if b.GetShard() == nil {
		return []*record.Block{b}
	}
	parts := make([]*record.Block, b.Scheme().Shards())
	for i := range parts {
		if parts[i] = b; i != int(b.Shard.Index) {
			// Shards come and go together, so only a failed view lacks one.
			parts[i] = cmp.Or(Get(v, First(id, b)+uint64(i)), b)
		}
	}
	return parts
}

// PutParts is Put for all the parts of a block.
func PutParts(tx *journal.Tx, w Watcher, first uint64, parts []*record.Block) {
	for i, b := range parts {
		Put(tx, w, first+uint64(i), b)
	}
}

// Block ids and generation stamps jump ahead with the clock at each term, and
// the runs of ids in between are recorded. A server that is started from an
// old copy of its state therefore reuses neither, and can tell the blocks that
// it has deleted from those that it never knew.
const idsPerMicrosecond = 256

var (
	runKey = record.Counters.Str("block run")
	genKey = record.Counters.Str("gen")
)

// BeginTerm starts a new run of block ids and generation stamps.
func BeginTerm(tx *journal.Tx) {
	floor := uint64(time.Now().UnixMicro()) * idsPerMicrosecond
	run := tx.Number(runKey)
	last := tx.Number(record.Issued.Num(run))
	if last < run {
		tx.Delete(record.Issued.Num(run))
	}
	run = max(last+1, floor)
	tx.Put(runKey, &record.Number{Value: run})
	tx.Put(record.Issued.Num(run), &record.Number{Value: run - 1})
	tx.Put(genKey, &record.Number{Value: max(tx.Number(genKey), floor)})
}

// NextGen returns a generation stamp above all before it.
func NextGen(tx *journal.Tx) uint64 { return tx.Next("gen") }

// LastGen returns a generation stamp that none so far is above.
func LastGen(v *journal.View) uint64 { return v.Number(genKey) }

// issue returns the first of n new ids.
func issue(tx *journal.Tx, n int) uint64 {
	key := record.Issued.Num(tx.Number(runKey))
	id := tx.Number(key) + 1
	tx.Put(key, &record.Number{Value: id + uint64(n-1)})
	return id
}

// Issued reports whether this state's history has ever had a block with this id.
func Issued(v *journal.View, id uint64) bool {
	for _, last := range journal.Backward[record.Number](v, record.Issued, record.Issued.Num(id).Next()) {
		return id <= last.Value
	}
	return false
}
