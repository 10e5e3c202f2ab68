package meta

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// A lease ends after leaseTicks ticks without a renewal. Counting ticks rather
// than time means that a server that was frozen blames no writer for it.
const (
	leaseTick  = 5 * time.Second
	leaseTicks = 6
	// Holders are Hadoop's clients, which renew twice a minute and count on HDFS's limits.
	// After the soft one, a file is free for the next writer who asks.
	holderSoftTicks = 12
	holderHardTicks = 240
)

// Renew implements wire.FilesServer.
func (m *Manager) Renew(ctx context.Context, req *wire.RenewRequest) (*wire.RenewResponse, error) {
	who, resp := auth.Caller(ctx), new(wire.RenewResponse)
	for _, l := range req.Leases {
		m.leases.renew(leaseRef{l.File, l.Id, who.Name, l.Holder})
	}
	if req.Holder != "" {
		m.leases.renewAll(leaseRef{user: who.Name, holder: req.Holder})
	}
	if !who.Federated {
		return resp, nil
	}
	return resp, m.journal.View(func(v *journal.View) error {
		for _, l := range req.Leases {
			if _, _, err := m.leased(v, who, l); err != nil && !errors.Is(err, fault.ErrMoving) {
				resp.Unknown = append(resp.Unknown, l)
			}
		}
		return nil
	})
}

func (m *Manager) expireLeases(ctx context.Context) error {
	var held []leaseRef
	err := m.journal.View(func(v *journal.View) error {
		for key, l := range journal.Scan[record.Lease](v, record.Leases) {
			held = append(held, refOf(key.NumAfter(record.Leases), l))
		}
		return nil
	})
	if err != nil {
		return err
	}
	expired := m.leases.tick(held)
	if len(expired) == 0 {
		return nil
	}
	return m.journal.Update(ctx, func(tx *journal.Tx) error {
		for _, ref := range expired[:min(len(expired), 10*reapBudget)] {
			if l := new(record.Lease); tx.Get(record.Leases.Num(ref.file), l) && l.Id == ref.id {
				m.endLease(tx, ref.file)
			}
		}
		return nil
	})
}

type leaseRef struct {
	file, id     uint64
	user, holder string
}

func refOf(file uint64, l *record.Lease) leaseRef { return leaseRef{file, l.Id, l.User, l.Holder} }

// all stands for every lease of r's holder.
func (r leaseRef) all() leaseRef { return leaseRef{user: r.user, holder: r.holder} }

// softLimit returns how long a writer can be silent and still keep others out.
func softLimit(holder string) time.Duration {
	if holder != "" {
		return holderSoftTicks * leaseTick
	}
	return leaseTicks * leaseTick
}

// leaseTimers counts ticks since each lease's renewal. It is not journaled: a
// new leader gives every writer its full time.
type leaseTimers struct {
	mu   sync.Mutex
	idle map[leaseRef]int
	// heard has the holders that had leases at the last tick, and whether each has renewed since.
	heard map[leaseRef]bool
}

func (t *leaseTimers) renew(ref leaseRef) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.idle, ref)
}

func (t *leaseTimers) renewAll(holder leaseRef) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.heard[holder]; known {
		t.heard[holder] = true
	}
}

// yields reports whether a holder is past its soft limit.
func (t *leaseTimers) yields(ref leaseRef) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return ref.holder != "" && t.idle[ref] > holderSoftTicks && !t.heard[ref.all()]
}

func (t *leaseTimers) tick(held []leaseRef) (expired []leaseRef) {
	t.mu.Lock()
	defer t.mu.Unlock()
	idle, heard := make(map[leaseRef]int, len(held)), map[leaseRef]bool{}
	for _, ref := range held {
		limit := leaseTicks
		if ref.holder != "" {
			limit, heard[ref.all()] = holderHardTicks, false
		}
		if idle[ref] = 1; !t.heard[ref.all()] {
			idle[ref] += t.idle[ref]
		}
		if idle[ref] > limit {
			expired = append(expired, ref)
		}
	}
	t.idle, t.heard = idle, heard
	return expired
}
