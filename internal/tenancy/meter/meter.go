// Package meter owns the measurement of what a node's tenant uses: the
// machine's use less Fallow's own, or a figure that something else supplies.
package meter

import (
	"sync"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// A Meter reports a tenant's use of its node. It is not safe for concurrent use.
type Meter interface {
	Sample() (tenancy.Usage, error)
	// IdleInterval is how often a node with nothing to do can afford a sample.
	IdleInterval() time.Duration
}

// cheapInterval is the IdleInterval of a meter that is told what to report.
const cheapInterval = 150 * time.Millisecond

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

// IdleInterval implements Meter.
func (d *Dial) IdleInterval() time.Duration { return cheapInterval }

// Sample implements Meter.
func (d *Dial) Sample() (tenancy.Usage, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.usage, nil
}
