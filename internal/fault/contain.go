package fault

import (
	"fmt"
	"log/slog"
	"runtime/debug"
)

// Bug is in the text of every error that comes of a panic.
const Bug = "which is a fault in Fallow"

// Contain calls fn, and turns a panic into an error that no caller retries. A
// request that killed one server would go on to kill the others.
func Contain(fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			slog.Error("a request has caused a panic", "panic", p, "stack", string(debug.Stack()))
			err = fmt.Errorf("the request could not be handled, %s; the daemon's log says more: %v", Bug, p)
		}
	}()
	return fn()
}
