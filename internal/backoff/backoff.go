// Package backoff spaces out retries.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	shortest = 10 * time.Millisecond
	longest  = time.Second
)

// A Backoff waits about twice as long each time, up to a second. The zero
// value never runs out.
type Backoff struct {
	deadline time.Time
	step     time.Duration
}

// For returns a Backoff that runs out after patience.
func For(patience time.Duration) *Backoff {
	return &Backoff{deadline: time.Now().Add(patience)}
}

// Prolong has the patience start afresh, but not the pauses.
func (b *Backoff) Prolong(patience time.Duration) { b.deadline = time.Now().Add(patience) }

// Wait pauses, and reports whether to try again: false once ctx has ended or
// the patience has run out.
func (b *Backoff) Wait(ctx context.Context) bool {
	if !b.deadline.IsZero() && !time.Now().Before(b.deadline) {
		return false
	}
	b.step = min(max(2*b.step, shortest), longest)
	select {
	case <-time.After(b.step/2 + rand.N(b.step/2)):
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
