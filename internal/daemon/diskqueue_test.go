package daemon

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestQueueGauge(t *testing.T) {
	proc, now := t.TempDir(), time.Unix(1e9, 0)
	listed := &queueGauge{waited: waitedOn(proc, unix.Mkdev(8, 17))}
	unlisted := &queueGauge{waited: waitedOn(proc, unix.Mkdev(0, 40))}
	sample := func(g *queueGauge, after time.Duration, waitedMillis, own int, want float64) {
		t.Helper()
		stats := fmt.Sprintf("8 16 sdb 1 2 3 4 5 6 7 8 9 10 11\n8 17 sdb1 1 2 3 4 5 6 7 8 9 10 %d\n", waitedMillis)
		if err := os.WriteFile(filepath.Join(proc, "diskstats"), []byte(stats), 0o600); err != nil {
			t.Fatal(err)
		}
		now = now.Add(after)
		if got := g.sample(now, own); math.Abs(got-want) > 0.01 {
			t.Errorf("the queue is %.2f, want %.2f", got, want)
		}
	}
	sample(listed, 0, 1_000_000, 0, 0)
	sample(listed, time.Minute, 1_480_000, 0, 8)
	sample(listed, queueMemory, 1_480_000, 0, 8/math.E)
	sample(listed, time.Minute, 5, 1, 1) // wrapped
	sample(unlisted, 0, 0, 0, 0)
	sample(unlisted, time.Minute, 1_000_000, 3, 3)
}
