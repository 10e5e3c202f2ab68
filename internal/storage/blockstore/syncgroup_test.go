package blockstore

import (
	"syscall"
	"testing"
	"testing/synctest"
)

func TestSyncGroup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g syncGroup
		outcomes, results := make(chan error), make(chan error, 4)
		for range 4 {
			go func() { results <- g.do(func() error { return <-outcomes }) }()
			synctest.Wait()
		}
		// The first sync began too early for the other three, a failed one
		// serves nobody, and the last two share theirs.
		for _, step := range []struct {
			outcome  error
			returned int
		}{{nil, 1}, {syscall.EIO, 1}, {nil, 2}} {
			outcomes <- step.outcome
			synctest.Wait()
			if len(results) != step.returned {
				t.Fatalf("%d calls returned, want %d", len(results), step.returned)
			}
			for range step.returned {
				fails(t, <-results, step.outcome)
			}
		}
	})
}
