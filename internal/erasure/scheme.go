// Package erasure cuts a block into shards, of which any Data suffice to get it
// back. It owns the layout and the arithmetic, and does no I/O.
//
// A block is a run of stripes, each of one cell from every data shard in turn.
// The last stripe may be short, and then has shorter cells, so that all shards
// are equally long. Parity is Reed-Solomon over a Cauchy matrix, byte by byte
// across the shards.
package erasure

import (
	"fmt"
	"io/fs"
	"iter"

	"github.com/fallow/fallow/internal/fault"
)

// Limits on a scheme.
const (
	MaxShards = 256
	minCell   = 1 << 10
	maxStripe = 16 << 20 // a writer holds whole stripes
)

// DefaultCell keeps a stripe of six well within a read-ahead.
const DefaultCell = 64 << 10

// A Scheme is a way to code blocks. The zero Scheme stands for replicas.
type Scheme struct {
	Data, Parity int
	Cell         int64 // bytes of each shard in one stripe
}

// Coded reports whether s is not the zero Scheme.
func (s Scheme) Coded() bool { return s != Scheme{} }

// Shards returns how many shards a block has.
func (s Scheme) Shards() int { return s.Data + s.Parity }

// Stripe returns how many of a block's bytes one stripe holds.
func (s Scheme) Stripe() int64 { return int64(s.Data) * s.Cell }

func (s Scheme) String() string { return fmt.Sprintf("%d+%d", s.Data, s.Parity) }

// Check reports what is wrong with a coded scheme, if anything.
func (s Scheme) Check() error {
	switch {
	case s.Data < 1 || s.Parity < 0 || s.Data > MaxShards || s.Parity > MaxShards-s.Data:
		return fault.Newf(fs.ErrInvalid, "coding %v is not possible: there must be a data shard, and at most %d shards in all", s, MaxShards)
	case s.Cell < minCell || s.Cell > maxStripe/int64(s.Data):
		return fault.Newf(fs.ErrInvalid, "with coding %v the stripe size must be from %d KiB to %d KiB", s, minCell>>10, maxStripe/s.Data>>10)
	}
	return nil
}

// Segment returns how many bytes a writer sends between two commits: the whole
// stripes whose shards fit in 48 MiB, up to 32 MiB. Each of a block's many nodes
// syncs once for its share, so shorter segments would mostly wait for syncs.
func (s Scheme) Segment() int64 {
	return max(int64(min(48<<20/s.Shards()*s.Data, 32<<20))/s.Stripe(), 1) * s.Stripe()
}

// Worthwhile reports whether a block of the given size is better coded than
// replicated. Every shard takes whole pages of a disk, so a small one is not.
func (s Scheme) Worthwhile(size int64) bool {
	least := int64(s.Data) * 16 << 10
	if s.Parity > s.Data {
		least = max(least, 1<<20)
	}
	return s.Coded() && size >= least
}

// ShardLength returns the length of each shard of a block of the given size.
func (s Scheme) ShardLength(size int64) int64 {
	return (size + int64(s.Data) - 1) / int64(s.Data)
}

// A Piece is a run of a block's bytes that lies in one cell.
type Piece struct {
	Offset, Length int64 // in the block
	Shard          int
	ShardOffset    int64
}

// Pieces yields, in order, the pieces of a block of the given size that cover
// the bytes from start up to end.
func (s Scheme) Pieces(size, start, end int64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		for at := start; at < end; {
			stripe, within, cell := at/s.Stripe(), at%s.Stripe(), s.Cell
			if stripe == size/s.Stripe() {
				cell = s.ShardLength(size % s.Stripe())
			}
			p := Piece{at, min(cell-within%cell, end-at), int(within / cell), stripe*s.Cell + within%cell}
			if at += p.Length; !yield(p) {
				return
			}
		}
	}
}
