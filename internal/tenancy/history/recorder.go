package history

import (
	"context"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/tenancy"
)

// A Recorder turns heartbeats into history: one point per tenant and step, the
// mean of all that its nodes reported.
type Recorder struct {
	journal *journal.Journal

	mu   sync.Mutex
	sums map[string]*usageMean
}

type usageMean struct{ cpu, memory mean }

// NewRecorder returns a recorder that writes to j while it runs.
func NewRecorder(j *journal.Journal) *Recorder {
	return &Recorder{journal: j, sums: map[string]*usageMean{}}
}

// Observe notes one node's use. It never waits for a disk.
func (r *Recorder) Observe(tenant string, u tenancy.Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	sum := r.sums[tenant]
	if sum == nil {
		sum = new(usageMean)
		r.sums[tenant] = sum
	}
	sum.cpu.add(u.CPU)
	sum.memory.add(u.Memory)
}

// Run records each step as it ends, and the last, unfinished one when ctx does.
func (r *Recorder) Run(ctx context.Context) error {
	for ctx.Err() == nil {
		start := time.Now().Truncate(tenancy.Step)
		select {
		case <-time.After(time.Until(start.Add(tenancy.Step))):
		case <-ctx.Done():
		}
		if err := r.flush(context.WithoutCancel(ctx), start); err != nil {
			return err
		}
	}
	return nil
}

func (r *Recorder) flush(ctx context.Context, start time.Time) error {
	r.mu.Lock()
	sums := r.sums
	r.sums = map[string]*usageMean{}
	r.mu.Unlock()
	return r.journal.Update(ctx, func(tx *journal.Tx) error {
		for tenant, sum := range sums {
			Add(tx, tenant, []Point{{start.Unix(), tenancy.Usage{CPU: sum.cpu.value(), Memory: sum.memory.value()}}})
		}
		return nil
	})
}
