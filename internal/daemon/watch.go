package daemon

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/jobs/runner"
	"github.com/fallow/fallow/internal/storage/blockserver"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/tenancy/meter"
)

const (
	// alertInterval is how often the tenant is measured while the node has
	// anything to give back to it.
	alertInterval = 50 * time.Millisecond
	// blindAfter is how long the last measurement stands in for failed ones.
	// After that the tenant is assumed to need all of the node's CPU.
	blindAfter = time.Second
)

// A watch measures the tenant, tells the node's parts what follows from that,
// and keeps the node's status ready for the next heartbeat.
type watch struct {
	meter  meter.Meter
	store  *blockstore.Store
	blocks *blockserver.Server
	tasks  *runner.Runner
	log    *slog.Logger

	status atomic.Pointer[inventory.Status]
	urgent chan struct{} // the status should not wait for the next heartbeat

	usage     tenancy.Usage
	measured  time.Time
	throttled int
}

func newWatch(cfg AgentConfig, store *blockstore.Store, blocks *blockserver.Server, tasks *runner.Runner) *watch {
	w := &watch{meter: cfg.Meter, store: store, blocks: blocks, tasks: tasks, log: cfg.Log, urgent: make(chan struct{}, 1)}
	w.status.Store(new(inventory.Status))
	w.step(time.Now())
	return w
}

func (w *watch) run(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for alert := false; ; {
		// Only an idle watch needs waking.
		interval, moved, admitted := w.meter.IdleInterval(), w.blocks.Moved(), w.tasks.Admitted()
		if alert {
			interval, moved, admitted = alertInterval, nil, nil
		}
		timer.Reset(interval)
		select {
		case <-ctx.Done():
			return nil
		case <-moved:
			alert = true
		case <-admitted:
			alert = true
		case <-timer.C:
			select {
			case <-w.blocks.Moved():
				alert = true
			default:
				alert = w.tasks.Occupied()
			}
		}
		w.step(time.Now())
	}
}

func (w *watch) step(now time.Time) {
	var s inventory.Status
	if usage, err := w.meter.Sample(); err == nil {
		w.usage, w.measured = usage, now
	} else if now.Sub(w.measured) > blindAfter {
		w.usage.CPU, w.usage.Swing, s.Trouble = 1, 0, err.Error()
	}
	verdict := w.tasks.Step(now, w.usage)
	w.blocks.SetBusy(verdict.Busy)

	s.Usage, s.Headroom, s.Busy, s.Damage = w.usage, verdict.Headroom, verdict.Busy, w.store.Damage()
	s.SpaceUsed, s.SpaceFree = w.store.Space()
	s.SpaceOver, s.DiskQueue = w.store.Over(), w.store.Queue()
	old := w.status.Swap(&s)
	if s.Trouble != old.Trouble && s.Trouble != "" {
		w.log.Error("cannot measure the tenant, so leaving it the whole node", "error", s.Trouble)
	}
	if len(verdict.Evict) > 0 {
		w.log.Info("evicting", "attempts", len(verdict.Evict), "reason", verdict.Reason)
	}
	throttled := w.throttled
	w.throttled = len(verdict.Throttle)
	if s.Busy != old.Busy || s.Damage != old.Damage || len(verdict.Evict) > 0 || w.throttled != throttled {
		select {
		case w.urgent <- struct{}{}:
		default:
		}
	}
}
