// Package meter owns the measurement of what a node's tenant uses: the
// machine's use less Fallow's own, or a figure that something else supplies.
package meter

import (
	"sync"

	"github.com/fallow/fallow/internal/tenancy"
)

// A Meter reports a tenant's use of its node. It is not safe for concurrent use.
type Meter interface {
	Sample() (tenancy.Usage, error)
}

// A Dial is a Meter that reports what it was last set to, at first nothing.
// Unlike other meters it is safe for concurrent use.
type Dial struct {
	mu    sync.Mutex
	usage tenancy.Usage
}

// Set sets what the dial reports.
func (d *Dial) Set(u tenancy.Usage) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.usage = u
}

// Sample implements Meter.
func (d *Dial) Sample() (tenancy.Usage, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.usage, nil
}
