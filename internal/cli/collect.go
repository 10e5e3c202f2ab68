package cli

import (
	"runtime"
	"sync"
	"time"
)

// collectOften collects garbage twice a second until stop is called. A transfer's
// heap is a few large buffers, and Go would let as much garbage again gather beside
// them, so that a long transfer took more memory than a short one. The buffers hold
// no pointers, which makes a collection cheap.
func collectOften() (stop func()) {
	var collector sync.WaitGroup
	stopped := make(chan struct{})
	collector.Go(func() {
		for {
			select {
			case <-time.After(time.Second / 2):
				runtime.GC()
			case <-stopped:
				return
			}
		}
	})
	return func() {
		close(stopped)
		collector.Wait()
	}
}
