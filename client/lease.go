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
		if len(leases) > 0 {
			// A writer whose lease has lapsed finds out at its next commit.
			_, _ = files.Renew(ctx, &wire.RenewRequest{Leases: leases})
		}
	}
}
