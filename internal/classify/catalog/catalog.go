// Package catalog keeps the server's tenant classes up to date with the history
// that it has stored.
package catalog

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
	"github.com/fallow/fallow/internal/tenancy/inventory"
)

const (
	schedule = "@daily"
	month    = 30 * 24 * time.Hour
)

// An Edition is all that was concluded from the history at one time.
type Edition struct {
	classify.Result
	Reimages map[string]Reimages        // by tenant
	Tracks   map[string]*forecast.Track // by tenant
}

// Reimages sums up a tenant's last year.
type Reimages struct {
	Count int
	Rate  float64 // per node and month
}

// A Catalog classifies again each day, and whenever it is told to.
type Catalog struct {
	journal *journal.Journal
	nodes   *inventory.Inventory
	publish func(*Edition)

	latest   atomic.Pointer[Edition]
	outdated atomic.Bool
	wake     chan struct{}
	working  sync.Mutex
}

// New returns a catalog that calls publish with each edition.
func New(j *journal.Journal, nodes *inventory.Inventory, publish func(*Edition)) *Catalog {
	c := &Catalog{journal: j, nodes: nodes, publish: publish, wake: make(chan struct{}, 1)}
	c.latest.Store(new(Edition))
	c.Outdate()
	nodes.Observe(func(e inventory.Event) {
		if !e.Joined() {
			return
		}
		if _, known := c.Latest().Reimages[e.New.Tenant]; !known || e.Reimaged() {
			c.Outdate()
		}
	})
	return c
}

// Outdate says that the history has changed enough for a new edition.
func (c *Catalog) Outdate() {
	c.outdated.Store(true)
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Latest returns the newest edition without waiting. At first it is empty.
func (c *Catalog) Latest() *Edition { return c.latest.Load() }

// Current returns an edition made since the last call of Outdate.
func (c *Catalog) Current() (*Edition, error) {
	c.working.Lock()
	defer c.working.Unlock()
	if c.outdated.Swap(false) {
		e, err := c.compile()
		if err != nil {
			c.outdated.Store(true)
			return nil, err
		}
		c.latest.Store(e)
		c.publish(e)
	}
	return c.Latest(), nil
}

// Run makes new editions until ctx ends.
func (c *Catalog) Run(ctx context.Context) error {
	daily, err := cron.ParseStandard(schedule)
	if err != nil {
		return err
	}
	for next := daily.Next(time.Now()); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-c.wake:
			_, err = c.Current()
		case <-time.After(time.Until(next)):
			next = daily.Next(time.Now())
			c.Outdate()
			err = c.journal.Update(ctx, func(tx *journal.Tx) error {
				history.Expire(tx)
				return nil
			})
		}
		if err != nil {
			return err
		}
	}
}

func (c *Catalog) compile() (*Edition, error) {
	nodesOf := map[string]map[string]bool{}
	note := func(tenant, node string) {
		if nodesOf[tenant] == nil {
			nodesOf[tenant] = map[string]bool{}
		}
		if node != "" {
			nodesOf[tenant][node] = true
		}
	}
	for _, n := range c.nodes.Nodes() {
		note(n.Tenant, n.Name)
	}

	e := &Edition{Reimages: map[string]Reimages{}, Tracks: map[string]*forecast.Track{}}
	var all []tenancy.Series
	err := c.journal.View(func(v *journal.View) error {
		for _, tenant := range history.Tenants(v) {
			note(tenant, "")
		}
		for _, tenant := range slices.Sorted(maps.Keys(nodesOf)) {
			points := history.Points(v, tenant)
			series := tenancy.Series{Tenant: tenant, Samples: make([]tenancy.Sample, len(points))}
			for i, p := range points {
				series.Samples[i] = tenancy.Sample{Time: p.Time, CPU: p.CPU}
			}
			all = append(all, series)
			e.Tracks[tenant] = forecast.NewTrack(series.Samples)

			reimages := history.Reimages(v, tenant)
			for _, r := range reimages {
				note(tenant, r.Node)
			}
			nodeMonths := float64(max(len(nodesOf[tenant]), 1)) * float64(history.ReimageRetention) / float64(month)
			e.Reimages[tenant] = Reimages{len(reimages), float64(len(reimages)) / nodeMonths}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	e.Result = classify.Classify(all)
	return e, nil
}
