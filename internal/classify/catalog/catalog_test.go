package catalog

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

func TestClassifiesOnJoinAndDaily(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		j := journaltest.New(t)
		nodes, err := inventory.Open(j, time.Minute)
		must(err)
		var published *Edition
		c := New(j, nodes, func(e *Edition) { published = e })
		ctx, stop := context.WithCancel(t.Context())
		done := make(chan error)
		go func() { done <- c.Run(ctx) }()
		expect := func(want classify.Pattern) {
			t.Helper()
			synctest.Wait()
			if p := c.Latest().Profiles; len(p) != 1 || p[0].Pattern != want || published != c.Latest() {
				t.Fatalf("got %+v, want one %s tenant, published", p, want)
			}
		}

		for _, name := range []string{"n1", "n2"} {
			_, err = nodes.Join(ctx, inventory.Description{Name: name, Tenant: "web", Disk: "a"}, inventory.Status{}, nil)
			must(err)
		}
		expect(classify.Unpredictable)

		now, series := time.Now().Unix(), tenancy.Series{Tenant: "web"}
		for at := now - 10*86400; at < now; at += 300 {
			series.Samples = append(series.Samples, tenancy.Sample{Time: at, CPU: 0.4 + 0.3*math.Sin(2*math.Pi*float64(at)/86400)})
		}
		must(j.Update(ctx, func(tx *journal.Tx) error {
			return history.Import(tx, series, []tenancy.Reimage{{Time: now - 1, Tenant: "web", Node: "n3"}})
		}))
		expect(classify.Unpredictable)
		time.Sleep(25 * time.Hour)
		expect(classify.Periodic)
		if got, want := c.Latest().Reimages["web"].Rate, 30.0/365/3; math.Abs(got-want) > 1e-9 {
			t.Errorf("one reimage a year among three nodes is a rate of %v, want %v", got, want)
		}
		stop()
		must(<-done)
	})
}
