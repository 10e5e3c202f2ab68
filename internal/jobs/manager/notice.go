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

// heed acts on a try's notices of preemption until stop is called. A warning closes
// its input, if that is a stream.
func (d *driver) heed(t *try) (stop func()) {
	ctx, cancel := context.WithCancel(t.ctx)
	notices := d.Scheduler.Notices(t.grant)
	var listener sync.WaitGroup
	listener.Go(func() {
		defer d.notices.Delete(t.number)
		for {
			select {
			case <-ctx.Done():
				return
			case n := <-notices:
				switch n.Kind {
				case scheduler.Warn:
					d.notices.Store(t.number, n)
					d.change(func() { t.closeEarly(n.Reason) })
				case scheduler.Spare:
					d.notices.Delete(t.number)
				case scheduler.Kill:
					t.cancel(preemption(n.Reason))
				}
			}
		}
	})
	return func() {
		cancel()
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
