package history

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/tenancy"
)

func in[T any](t *testing.T, j *journal.Journal, fn func(*journal.Tx) T) (result T) {
	t.Helper()
	err := j.Update(t.Context(), func(tx *journal.Tx) error {
		result = fn(tx)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func points(t *testing.T, j *journal.Journal, tenant string) []Point {
	return in(t, j, func(tx *journal.Tx) []Point { return Points(tx.View, tenant) })
}

func TestRecorderAveragesNodesAndSteps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, start := journaltest.New(t), time.Now().Unix()
		r := NewRecorder(j)
		ctx, stop := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- r.Run(ctx) }()

		r.Observe("web", tenancy.Usage{CPU: 0.2, Memory: 0.5})
		r.Observe("web", tenancy.Usage{CPU: 0.4, Memory: 0.7})
		r.Observe("web2", tenancy.Usage{CPU: 1})
		time.Sleep(2*tenancy.Step + time.Second)
		r.Observe("web", tenancy.Usage{})
		stop()
		if err := <-done; err != nil {
			t.Fatal(err)
		}
		want := []Point{{start, tenancy.Usage{CPU: 0.3, Memory: 0.6}}, {start + 2*step, tenancy.Usage{}}}
		if got := points(t, j, "web"); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestImportAndRetention(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, log, now := vfs.NewMem(), new(journaltest.Log), time.Now().Unix()
		j, stop := journaltest.Start(t, disk, log)
		defer func() { stop() }()
		series := tenancy.Series{Tenant: "web"}
		for at := now - 40*day; at < now; at += 60 {
			series.Samples = append(series.Samples, tenancy.Sample{Time: at, CPU: float64(at % step / 60)})
		}
		reimages := []tenancy.Reimage{{Time: now - 400*day, Tenant: "web"}, {Time: now - 100*day, Tenant: "web", Node: "n1"}}
		for range 2 {
			if err := in(t, j, func(tx *journal.Tx) error { return Import(tx, series, reimages) }); err != nil {
				t.Fatal(err)
			}
		}
		got := points(t, j, "web")
		if first := (Point{now - 30*day, tenancy.Usage{CPU: 0.5, Memory: Unknown}}); len(got) != int(30*stepsPerDay) || got[0] != first {
			t.Errorf("got %d points from %v", len(got), got[0])
		}
		if got := in(t, j, func(tx *journal.Tx) []tenancy.Reimage { return Reimages(tx.View, "web") }); !slices.Equal(got, reimages[1:]) {
			t.Errorf("got reimages %v", got)
		}

		expire := func(tx *journal.Tx) []string {
			Expire(tx)
			return Tenants(tx.View)
		}
		for _, want := range [][]string{{"web", "web"}, {"web"}, nil} {
			if got := in(t, j, expire); !slices.Equal(got, want) {
				t.Errorf("on day %d there is history of %v, want %v", (time.Now().Unix()-now)/day, got, want)
			}
			stop() // or Pebble's timers would tick through every second
			time.Sleep(200 * 24 * time.Hour)
			j, stop = journaltest.Start(t, disk, log)
		}
	})
}

func TestCheck(t *testing.T) {
	future := tenancy.Series{Tenant: "web", Samples: []tenancy.Sample{{Time: time.Now().Unix() + 3*day}}}
	for _, s := range []tenancy.Series{future, {Tenant: ""}, {Tenant: "a\x00b"}} {
		if err := Check(s, nil); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%+v: %v", s, err)
		}
	}
}

func TestFitMovesOnlyWhatWouldBeLost(t *testing.T) {
	now := time.Now().Unix()
	recent := []tenancy.Sample{{Time: now - 50*day}, {Time: now - 20*day}}
	if kept, moved := FitSamples(recent); moved || !slices.Equal(kept, recent[1:]) {
		t.Errorf("kept %v, moved %v", kept, moved)
	}
	old := []tenancy.Sample{{Time: now - 103*day}, {Time: now - 100*day}}
	if kept, moved := FitSamples(old); !moved || !slices.Equal(kept, []tenancy.Sample{{Time: now - 5*day}, {Time: now - 2*day}}) {
		t.Errorf("kept %v, moved %v", kept, moved)
	}
}
