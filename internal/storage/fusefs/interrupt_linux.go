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

// grace is how long a request goes on once its caller has been killed.
const grace = time.Second

// heed returns the context for a request. Only a signal that kills the caller ends it.
// The kernel tells of every signal, even SIGCHLD, and would pass on EINTR in spite
// of SA_RESTART, which no program expects of a disk.
func (v *volume) heed(request context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(v.ctx)
	caller, _ := fuse.FromContext(request)
	thread := caller.Pid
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
				if dying(thread) {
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
