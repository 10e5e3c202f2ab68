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

// WithoutFailFast makes a write keep its nodes until one fails. By default it
// leaves one that is slow or frozen, if another can take its place.
func WithoutFailFast() Option { return func(c *Client) { c.tail.noFailFast = true } }

// TailStats counts what a Client has done about slow nodes.
type TailStats struct {
	Reads      int64 `json:"reads"`       // that a node answered in full
	ReadBytes  int64 `json:"read_bytes"`  // in those
	Hedges     int64 `json:"hedges"`      // sent
	HedgesWon  int64 `json:"hedges_won"`  // reads that they ended sooner
	HedgeBytes int64 `json:"hedge_bytes"` // asked for by hedges

	Rebuilds     int64 `json:"rebuilds"`      // tries at replacing a slow node in a block
	Replacements int64 `json:"replacements"`  // those that succeeded
	RebuiltBytes int64 `json:"rebuilt_bytes"` // that all tries were to copy
	Resends      int64 `json:"resends"`       // segments given up for a stuck node
	ResentBytes  int64 `json:"resent_bytes"`  // in those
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
	noHedging  bool
	noFailFast bool
	static     time.Duration

	mu     sync.Mutex
	reads  tail.Reads
	writes tail.Writes
	stats  TailStats
}
