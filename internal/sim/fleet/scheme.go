package fleet

import (
	"fmt"
	"io/fs"

	"github.com/fallow/fallow/internal/fault"
)

// A Policy is a way to place copies.
type Policy string

// The policies.
const (
	Stock  Policy = "stock"  // HDFS's default for replicas, or for shards
	Fallow Policy = "fallow" // package placement
)

// A Coding cuts a block into shards, of which any Data suffice to read it.
type Coding struct {
	Data   int `json:"data_shards,omitempty"`
	Parity int `json:"parity_shards,omitempty"`
}

// A Scheme is one of the things that the simulations compare. It has either
// Replicas or a Coding.
type Scheme struct {
	Policy   Policy `json:"placement"`
	Replicas int    `json:"replicas,omitempty"`
	Coding
}

// Schemes returns each policy at three and at four replicas, and then with each
// of the codings. It fails if f has too few nodes for one.
func (f Fleet) Schemes(codings []Coding) ([]Scheme, error) {
	schemes := []Scheme{{Policy: Stock, Replicas: 3}, {Policy: Fallow, Replicas: 3}, {Policy: Stock, Replicas: 4}, {Policy: Fallow, Replicas: 4}}
	for _, c := range codings {
		s := Scheme{Policy: Stock, Coding: c}
		if s.Pieces() > len(f) {
			return nil, fault.Newf(fs.ErrInvalid, "--coding %s needs %d nodes, and there are %d", s.Form(), s.Pieces(), len(f))
		}
		schemes = append(schemes, s, Scheme{Policy: Fallow, Coding: c})
	}
	return schemes, nil
}

// Coded reports whether blocks are kept as shards.
func (s Scheme) Coded() bool { return s.Data > 0 }

// Pieces returns how many replicas or shards a block has.
func (s Scheme) Pieces() int { return s.Replicas + s.Data + s.Parity }

// Needed returns how many of its pieces it takes to read a block.
func (s Scheme) Needed() int { return max(s.Data, 1) }

// Form says how blocks are kept, as in "3" or "6+3".
func (s Scheme) Form() string {
	if s.Coded() {
		return fmt.Sprintf("%d+%d", s.Data, s.Parity)
	}
	return fmt.Sprint(s.Replicas)
}

// LongForm says it as in "3 replicas" or "6+3 shards".
func (s Scheme) LongForm() string {
	if s.Coded() {
		return s.Form() + " shards"
	}
	return s.Form() + " replicas"
}

func (s Scheme) String() string { return fmt.Sprintf("%s, %s", s.Policy, s.LongForm()) }
