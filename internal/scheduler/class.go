package scheduler

import (
	"maps"
	"slices"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
)

// A class is the live nodes of tenants that behave alike.
type class struct {
	classify.Class
	all   *pool
	racks map[string]*pool

	// Totals over its nodes, kept as they change.
	capacity, used int64 // millicores; used is by the tenants
	offer          tenancy.Resources
}

// unclassified stands for the tenants that no class lists. With no history to
// say otherwise, they may take their whole node at any time.
var unclassified = classify.Class{Name: "unclassified", Pattern: classify.Unpredictable, Peak: 1}

// SetClasses replaces the classes, and chooses among them afresh for every job.
// Policies that use no history ignore them.
func (c *Core) SetClasses(result classify.Result) {
	if !c.strategy.byClass {
		result.Classes = nil
	}
	nodes := slices.Collect(c.liveNodes())
	c.classes, c.classOf = nil, make(map[string]*class)
	for _, given := range append(slices.Clip(result.Classes), unclassified) {
		k := &class{Class: given, all: newPool(), racks: make(map[string]*pool)}
		c.classes = append(c.classes, k)
		for _, tenant := range given.Tenants {
			c.classOf[tenant] = k
		}
	}
	for _, n := range nodes {
		c.classFor(n).add(n)
	}
	for _, id := range slices.Sorted(maps.Keys(c.jobs)) {
		c.chooseClasses(c.jobs[id])
	}
}

func (c *Core) classFor(n *node) *class {
	if k, ok := c.classOf[n.Tenant]; ok {
		return k
	}
	return c.classes[len(c.classes)-1]
}

func (k *class) add(n *node) {
	n.class, n.inClass, n.rack = k, k.all.add(n), nil
	if n.Rack != "" {
		if k.racks[n.Rack] == nil {
			k.racks[n.Rack] = newPool()
		}
		n.rack = k.racks[n.Rack].add(n)
	}
	k.count(n, +1)
	k.offer = k.offer.Add(n.offer)
}

func (k *class) remove(n *node) {
	k.offer = k.offer.Sub(n.offer)
	k.count(n, -1)
	n.inClass.leave()
	if n.rack != nil {
		n.rack.leave()
		if len(n.rack.pool.seats) == 0 {
			delete(k.racks, n.Rack)
		}
	}
	n.class, n.inClass, n.rack = nil, nil, nil
}

// count adds n's capacity and use to the totals, or with sign -1 takes them out.
func (k *class) count(n *node, sign int64) {
	k.capacity += sign * n.Capacity.MilliCores
	if n.Usage.CPU > 0 { // false for NaN too
		k.used += sign * int64(min(n.Usage.CPU, 1)*float64(n.Capacity.MilliCores))
	}
}

func (k *class) setOffer(n *node, offer tenancy.Resources, r ranks) {
	if offer == n.offer && r == n.ranks {
		return
	}
	k.offer = k.offer.Add(offer).Sub(n.offer)
	n.offer, n.ranks = offer, r
	n.inClass.update()
	if n.rack != nil {
		n.rack.update()
	}
}
