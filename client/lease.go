package client

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// renewInterval is a small part of a lease's life, so a renewal may be missed.
const renewInterval = 5 * time.Second

// renewBatch leases, of up to 24 bytes each, are within the limit on a request.
const renewBatch = 4096

// A leaseSet holds the leases of a client's open writers.
type leaseSet struct {
	mu   sync.Mutex
	held map[*wire.Lease]bool
}

func (s *leaseSet) add(l *wire.Lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held == nil {
		s.held = map[*wire.Lease]bool{}
	}
	s.held[l] = true
}

func (s *leaseSet) remove(l *wire.Lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.held, l)
}

// renew keeps the leases alive until ctx ends.
func (s *leaseSet) renew(ctx context.Context, files wire.FilesClient) {
	ticker := time.NewTicker(renewInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		leases := slices.Collect(maps.Keys(s.held))
		s.mu.Unlock()
		for batch := range slices.Chunk(leases, renewBatch) {
			// A writer whose lease has lapsed finds out at its next commit.
			_, _ = files.Renew(ctx, &wire.RenewRequest{Leases: batch})
		}
	}
}
