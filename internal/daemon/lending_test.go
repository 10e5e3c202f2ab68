package daemon

import (
	"context"
	"log/slog"
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A fillableDisk has as many of its 10 GiB free as it is told.
type fillableDisk struct {
	vfs.FS
	free *atomic.Uint64
}

func (d fillableDisk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{TotalBytes: 10 << 30, AvailBytes: d.free.Load()}, nil
}

func TestANodeThatStartsOnAFullDiskLendsSpaceOnceThereIsSome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var free atomic.Uint64
		d, err := openDisks(AgentConfig{
			Space: DefaultSpace, KeepCache: true, Log: slog.New(slog.DiscardHandler), WrapDisk: func(files vfs.FS) vfs.FS { return fillableDisk{files, &free} },
		}, &folder{dir: t.TempDir()}, "n1", "main")
		if err != nil {
			t.Fatal(err)
		}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go d.watch(ctx, d.store.Disks()[0], new(queueGauge))
		for _, gib := range []uint64{0, 8} {
			free.Store(gib << 30)
			time.Sleep(3 * diskInterval)
			if _, lent := d.store.Space(); math.Round(float64(lent)/(1<<30)) != float64(gib/2) {
				t.Errorf("with %d GiB free, %d bytes are lent", gib, lent)
			}
		}
	})
}
