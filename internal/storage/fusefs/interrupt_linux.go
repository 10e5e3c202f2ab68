package fusefs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// grace is how long a request goes on after a signal. The kernel tells of every
// signal, even SIGCHLD, and few programs expect EINTR from a disk.
const grace = time.Second

// asking returns the context for a request that changes nothing. A signal ends it.
func (v *volume) asking(request context.Context) (context.Context, context.CancelFunc) {
	return v.heed(request, func() bool { return true })
}

// changing returns the context for a request that could not safely be made again.
// Only a signal that kills the caller ends it.
func (v *volume) changing(request context.Context) (context.Context, context.CancelFunc) {
	caller, ok := fuse.FromContext(request)
	return v.heed(request, func() bool { return ok && dying(caller.Pid) })
}

func (v *volume) heed(request context.Context, giveUp func() bool) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(v.ctx)
	go func() {
		select {
		case <-ctx.Done():
			return
		case <-request.Done():
		}
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(grace):
				if giveUp() {
					cancel()
				}
			}
		}
	}()
	return ctx, cancel
}

// dying reports whether a thread has SIGKILL pending, as the kernel makes it for any fatal signal.
func dying(thread uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	for line := range strings.Lines(string(status)) {
		if mask, ok := strings.CutPrefix(line, "SigPnd:"); ok {
			pending, _ := strconv.ParseUint(strings.TrimSpace(mask), 16, 64)
			return pending&(1<<(syscall.SIGKILL-1)) != 0
		}
	}
	return false
}
