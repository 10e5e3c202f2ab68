package wire

import "github.com/fallow/fallow/internal/erasure"

// NewCoding encodes s, as nil if it stands for replicas.
func NewCoding(s erasure.Scheme) *Coding {
	if !s.Coded() {
		return nil
	}
	return &Coding{Data: uint32(s.Data), Parity: uint32(s.Parity), Cell: s.Cell}
}

// Scheme decodes c, which may be nil.
func (c *Coding) Scheme() erasure.Scheme {
	return erasure.Scheme{Data: int(c.GetData()), Parity: int(c.GetParity()), Cell: c.GetCell()}
}
