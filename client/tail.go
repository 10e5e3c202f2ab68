package client

import (
	"sync"
	"time"

	"github.com/fallow/fallow/internal/tail"
)

// WithoutHedging makes a read wait for the node that it asked until that fails.
// By default, one that takes far longer than is usual is also asked of other nodes.
func WithoutHedging() Option { return func(c *Client) { c.tail.noHedging = true } }

// WithStaticHedging hedges every read that has taken d, and learns nothing from
// the outcome. If d is not positive, it has no effect.
func WithStaticHedging(d time.Duration) Option { return func(c *Client) { c.tail.static = d } }

// TailStats counts what a Client has done about slow nodes.
type TailStats struct {
	Reads      int64 `json:"reads"`       // that a node answered in full
	ReadBytes  int64 `json:"read_bytes"`  // in those
	Hedges     int64 `json:"hedges"`      // sent
	HedgesWon  int64 `json:"hedges_won"`  // reads that they ended sooner
	HedgeBytes int64 `json:"hedge_bytes"` // asked for by hedges
}

// TailStats returns the counts since the client was made.
func (c *Client) TailStats() TailStats {
	c.tail.mu.Lock()
	defer c.tail.mu.Unlock()
	return c.tail.stats
}

// tailState is what all of a client's files know about slow nodes. The zero
// value is ready.
type tailState struct {
	noHedging bool
	static    time.Duration

	mu    sync.Mutex
	reads tail.Reads
	stats TailStats
}
