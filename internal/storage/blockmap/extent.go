package blockmap

import (
	"cmp"
	"iter"
	"slices"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// An Extent is a block in its file. For a coded block it holds the first shard.
type Extent struct {
	File   uint64
	Offset int64
	ID     uint64
	// If Piece is not 0, the file has only that many of the block's bytes here, from
	// Start on. Of a block's extents, the one that starts at 0 owns it.
	Start, Piece int64
	*record.Block
}

// Size returns how many of the file's bytes e holds.
func (e Extent) Size() int64 { return cmp.Or(e.Piece, e.Block.Size()) }

func (e Extent) key() record.Key { return record.Extents.Num(e.File).Num(uint64(e.Offset)) }

func (e Extent) save(tx *journal.Tx) {
	tx.Put(e.key(), &record.Extent{Block: e.ID, Start: e.Start, Piece: e.Piece})
}

// load leaves Block nil if the block has been deleted.
func load(v *journal.View, file uint64, key record.Key, x *record.Extent) Extent {
	return Extent{file, int64(key.NumAfter(record.Extents.Num(file))), x.Block, x.Start, x.Piece, Get(v, x.Block)}
}

// Add stores e as a new block at the end of its file, under a new id, along with
// any shards after the first.
func Add(tx *journal.Tx, w Watcher, e *Extent, rest ...*record.Block) {
	e.ID = issue(tx, 1+len(rest))
	e.save(tx)
	PutParts(tx, w, e.ID, append([]*record.Block{e.Block}, rest...))
}

// AddPiece stores e, a piece of a block that exists, at the end of its file.
func AddPiece(tx *journal.Tx, e Extent) {
	if last, ok := At(tx.View, e.File, e.Offset); ok && last.ID == e.ID && last.Start+last.Piece == e.Start {
		e.Offset, e.Start, e.Piece = last.Offset, last.Start, last.Piece+e.Piece
	}
	e.save(tx)
}

// Disown takes from a file the blocks that start before offset, without deleting
// them: they are another file's now.
func Disown(tx *journal.Tx, file uint64, offset int64) {
	prefix := record.Extents.Num(file)
	for key := range journal.Range[record.Extent](tx.View, prefix, prefix.Num(uint64(offset))) {
		tx.Delete(key)
	}
}

// Swap gives each of two files the other's blocks.
func Swap(tx *journal.Tx, a, b uint64) {
	extents := slices.AppendSeq(slices.Collect(From(tx.View, a, 0)), From(tx.View, b, 0))
	for _, e := range extents {
		tx.Delete(e.key())
	}
	other := map[uint64]uint64{a: b, b: a}
	for _, e := range extents {
		e.File = other[e.File]
		e.save(tx)
	}
}

// Hand gives the blocks of one file to another, in which they are to start at offset.
func Hand(tx *journal.Tx, from, to uint64, offset int64) {
	for e := range From(tx.View, from, 0) {
		tx.Delete(e.key())
		e.File, e.Offset = to, offset+e.Offset
		e.save(tx)
	}
}

// Keep gives the first extents of a file, of which the last may have been made a shorter piece,
// to an empty one. Replicated blocks are cut down to what is left of them. A coded one stays
// whole, since the checksums of its shards cover it all.
func Keep(tx *journal.Tx, w Watcher, extents []Extent, to uint64) {
	seen := map[uint64]bool{}
	for _, e := range slices.Backward(extents) {
		tx.Delete(e.key())
		e.File = to
		e.save(tx)
		if end := e.Start + e.Size(); !seen[e.ID] && e.Shard == nil && end < e.Length {
			e.Length, e.Cut = end, true
			Put(tx, w, e.ID, e.Block)
		}
		seen[e.ID] = true
	}
}

// Remove deletes e, and its block if it owns that.
func Remove(tx *journal.Tx, w Watcher, e Extent) {
	tx.Delete(e.key())
	if e.Start == 0 {
		PutParts(tx, w, e.ID, make([]*record.Block, max(e.Scheme().Shards(), 1)))
	}
}

// Clear removes a file's extents until budget, which counts shards, is used up.
// It returns what is left of that.
func Clear(tx *journal.Tx, w Watcher, file uint64, budget int) int {
	for key, x := range journal.Scan[record.Extent](tx.View, record.Extents.Num(file)) {
		e := load(tx.View, file, key, x)
		Remove(tx, w, e)
		if budget -= max(e.Scheme().Shards(), 1); budget <= 0 {
			break
		}
	}
	return budget
}

// At returns the last extent of a file that starts at or before offset.
func At(v *journal.View, file uint64, offset int64) (Extent, bool) {
	prefix := record.Extents.Num(file)
	for key, x := range journal.Backward[record.Extent](v, prefix, prefix.Num(uint64(offset)).Next()) {
		e := load(v, file, key, x)
		return e, e.Block != nil
	}
	return Extent{}, false
}

// From yields the extents of a file that start at or after offset. The last may
// be empty, while its first segment is being written.
func From(v *journal.View, file uint64, offset int64) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		prefix := record.Extents.Num(file)
		for key, x := range journal.Range[record.Extent](v, prefix.Num(uint64(offset)), prefix.End()) {
			if e := load(v, file, key, x); e.Block == nil || !yield(e) {
				return
			}
		}
	}
}
