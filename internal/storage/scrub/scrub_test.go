package scrub

import (
	"bytes"
	"context"
	"log/slog"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/fallow/fallow/internal/storage/blockstore"
)

// A rig is a store of blocks 1, 2 and so on, each two steps long.
type rig struct {
	Scrubber
	t     *testing.T
	disk  *vfs.MemFS
	busy  atomic.Bool
	saved Position

	mu    sync.Mutex
	steps []int // the block of each step read
}

func newRig(t *testing.T, blocks uint64, period time.Duration) *rig {
	r := &rig{t: t, disk: vfs.NewMem()}
	store, err := blockstore.Open(errorfs.Wrap(r.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		name, _, _ := strings.Cut(path.Base(op.Path), "_")
		if id, err := strconv.Atoi(name); err == nil && op.Kind == errorfs.OpOpen {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.steps = append(r.steps, id)
		}
		return nil
	})), "/blocks", 1<<30)
	r.must(err)
	for id := range blocks {
		r.must(store.Replace(t.Context(), id+1, 1, 2*step, bytes.NewReader(make([]byte, 2*step))))
	}
	r.Scrubber = Scrubber{
		Store: store, Period: period, Busy: r.busy.Load, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
		Save: func(at Position) error { r.saved = at; return nil },
	}
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) start() (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx, r.saved) })
	return func() { cancel(); running.Wait() }
}

// within lets fake time pass, and checks what is read meanwhile.
func (r *rig) within(d time.Duration, want ...int) {
	r.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.steps, want) {
		r.t.Fatalf("read from blocks %v, want %v", r.steps, want)
	}
	r.steps = nil
}

func TestOncePerPeriodAcrossRestarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 3, time.Hour)
		stop := r.start()
		r.within(2500*time.Millisecond, 1, 1)
		stop()
		stop = r.start()
		r.within(time.Minute, 2, 2, 3, 3)
		stop()
		defer r.start()()
		r.within(58 * time.Minute)
		r.within(2*time.Minute, 1, 1, 2, 2, 3, 3)
	})
}

func TestPace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 2, 2*time.Second)
		stop := r.start()
		r.within(600*time.Millisecond, 1, 1)
		r.within(500*time.Millisecond, 2, 2)
		stop()

		r = newRig(t, 2, time.Millisecond)
		defer r.start()()
		r.within(time.Second*7/2*step/maxRate, 1, 1, 2)
	})
}

func TestWaitsWhileBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 2, time.Hour)
		defer r.start()()
		r.within(1500*time.Millisecond, 1)
		r.busy.Store(true)
		r.within(10 * time.Minute)
		r.must(r.Store.Delete(1, 1))
		r.busy.Store(false)
		r.within(time.Minute, 2, 2)
	})
}

func TestFindsDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 3, time.Hour)
		names, err := r.disk.List("/blocks/00")
		r.must(err)
		slices.Sort(names)
		file, err := r.disk.UnsafeGetFileDataBuffer("/blocks/00/" + names[1])
		r.must(err)
		file[len(file)-10]++

		defer r.start()()
		r.within(time.Minute, 1, 1, 2, 2, 3, 3)
		for _, replica := range r.Store.List() {
			if replica.Damaged != (replica.ID == 2) || r.Store.Damage() != 1 {
				t.Errorf("%+v, with Damage at %d", replica, r.Store.Damage())
			}
		}
	})
}

func TestClockSetBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1, time.Hour)
		r.saved.Began = time.Now().AddDate(10, 0, 0)
		defer r.start()()
		r.within(61*time.Minute, 1, 1)
	})
}
