package manager

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/scheduler"
)

// A preemption is the reason why an attempt had to make way for another job.
type preemption string

func (p preemption) Error() string { return "preempted because " + string(p) }

// heed shows an attempt's notices of preemption until stop is called. The context
// ends, with a preemption as its cause, if the attempt is to be killed.
func (r *run) heed(ctx context.Context, g scheduler.Grant, number uint32) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	notices := r.Scheduler.Notices(g)
	var listener sync.WaitGroup
	listener.Go(func() {
		defer r.notices.Delete(number)
		for {
			select {
			case <-ctx.Done():
				return
			case n := <-notices:
				switch n.Kind {
				case scheduler.Warn:
					r.notices.Store(number, n)
				case scheduler.Spare:
					r.notices.Delete(number)
				case scheduler.Kill:
					cancel(preemption(n.Reason))
				}
			}
		}
	})
	return ctx, func() {
		cancel(nil)
		listener.Wait()
	}
}

// notice says when and why a running attempt is to be preempted, if it is.
func (r *run) notice(number uint32) string {
	stored, ok := r.notices.Load(number)
	if !ok {
		return ""
	}
	n := stored.(scheduler.Notice)
	return fmt.Sprintf("to be preempted in %v because %s", max(time.Until(n.Due), 0).Round(time.Second), n.Reason)
}
