// Package meter owns the measurement of what a node's tenant uses: the
// machine's use less Fallow's own, or a figure that something else supplies.
package meter

import "github.com/fallow/fallow/internal/tenancy"

// A Meter reports a tenant's use of its node. It is not safe for concurrent use.
type Meter interface {
	Sample() (tenancy.Usage, error)
}

// Fixed returns a Meter that always reports u.
func Fixed(u tenancy.Usage) Meter { return fixed(u) }

type fixed tenancy.Usage

func (f fixed) Sample() (tenancy.Usage, error) { return tenancy.Usage(f), nil }
