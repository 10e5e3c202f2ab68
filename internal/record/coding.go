package record

import "github.com/fallow/fallow/internal/erasure"

// NewCoding encodes s.
func NewCoding(s erasure.Scheme) *Coding {
	return &Coding{Data: uint32(s.Data), Parity: uint32(s.Parity), Cell: s.Cell}
}

// Scheme decodes c, which may be nil.
func (c *Coding) Scheme() erasure.Scheme {
	return erasure.Scheme{Data: int(c.GetData()), Parity: int(c.GetParity()), Cell: c.GetCell()}
}

// Scheme returns how b is coded, if it is a shard.
func (b *Block) Scheme() erasure.Scheme { return b.GetShard().GetCoding().Scheme() }

// Size returns how many of a file's bytes b, or the block that it is a shard of, holds.
func (b *Block) Size() int64 {
	if s := b.GetShard(); s != nil {
		return s.Size
	}
	return b.GetLength()
}
