package backoff

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestWaitsGrowUntilPatienceRunsOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, tries := time.Now(), 0
		for b := For(time.Minute); b.Wait(t.Context()); {
			tries++
		}
		if took := time.Since(began); took < time.Minute || took > time.Minute+longest || tries < 60 || tries > 130 {
			t.Errorf("%d tries in %v", tries, took)
		}
	})
}

func TestZeroValueEndsOnlyWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		began := time.Now()
		for b := new(Backoff); b.Wait(ctx); {
			continue
		}
		if took := time.Since(began); took != time.Hour {
			t.Errorf("gave up after %v", took)
		}
	})
}
