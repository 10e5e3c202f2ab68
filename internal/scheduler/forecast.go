package scheduler

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/tenancy"
)

const (
	// defaultLength stands in for a request that does not know its own.
	defaultLength = 4 * time.Minute
	// probe is the size, in millicores, by which nodes are indexed.
	probe = 1000
	// maxLooks bounds the search for a request of another size than probe.
	maxLooks = 32
	// nearness is the extra risk that is worth running to be near the data.
	nearness = 0.01
	// regional is the extra risk that is worth running to stay in the job's classes.
	regional = 0.001
)

// A request's tolerance is counted in the risk that others of its length have
// lately run, plus negligible: what is a high risk on one fleet is the best to be
// had on another. It starts at leeway, and gains one for each period of patience
// that the request has waited, and crowding for each request that waits per
// running container.
const (
	negligible = 0.005
	leeway     = 1.5
	patience   = 5 * time.Minute
	crowding   = 3
	// lately is about how many containers the usual risk is averaged over.
	lately = 300
)

// SetHistory gives each tenant's past. Nodes use it for the times at which the
// core has not seen them itself. The core keeps the tracks, and only reads them.
func (c *Core) SetHistory(tenants map[string]*forecast.Track) {
	if !c.strategy.tracks {
		return
	}
	c.history = tenants
	for _, w := range c.watched {
		if past := tenants[w.tenant]; past != nil {
			w.Fill(past)
		}
	}
	for n := range c.liveNodes() {
		c.refresh(n)
	}
}

// A watched node's track outlasts the node's absences, but not its tenant.
type watched struct {
	*forecast.Track
	tenant string
}

// observe adds n's latest use to its track.
func (c *Core) observe(n *node) {
	if !c.strategy.tracks {
		return
	}
	w := c.watched[n.Name]
	isNew := w.Track == nil || w.tenant != n.Tenant
	if isNew {
		w = watched{forecast.NewTrack(nil), n.Tenant}
		c.watched[n.Name] = w
	}
	w.Observe(c.now, n.Usage.CPU)
	if past := c.history[n.Tenant]; isNew && past != nil {
		w.Fill(past)
	}
	n.track = w.Track
}

// limit returns the use above which n's tenant would evict one more container.
// Eviction goes youngest first, so later containers make no difference to it.
func (n *node) limit(milliCores int64) float64 {
	return 1 - n.Reserve - float64(n.allocated.MilliCores+milliCores)/float64(max(n.Capacity.MilliCores, 1))
}

// A ranker says how bad it would be to put a container on a node.
type ranker func(n *node, milliCores int64, h forecast.Horizon) float64

func forecastRisk(n *node, milliCores int64, h forecast.Horizon) float64 {
	return n.track.Risk(n.limit(milliCores), h)
}

// recentShortfall is least on the node that had most room at its last hour's peak.
func recentShortfall(n *node, milliCores int64, _ forecast.Horizon) float64 {
	return (n.track.Peak(time.Hour) - n.limit(milliCores)) * float64(n.Capacity.MilliCores)
}

// ranks returns what the pools index n by, given what it offers.
func (c *Core) ranks(n *node, offer tenancy.Resources) (r ranks) {
	if c.strategy.rank != nil && offer.MilliCores > 0 {
		for h := range r {
			r[h] = float32(c.strategy.rank(n, min(probe, offer.MilliCores), forecast.Horizon(h)))
		}
	}
	return r
}

// horizonOf tells requests apart only under a policy that does.
func (c *Core) horizonOf(r *request) forecast.Horizon {
	if !c.strategy.wary {
		return 0
	}
	return forecast.HorizonOf(cmp.Or(r.Length, defaultLength))
}

// A choice is the best node found so far.
type choice struct {
	node *node
	rank float64
}

// search improves on best with the nodes of p, whose ranks are raised by handicap.
func (c *Core) search(p *pool, want need, h forecast.Horizon, handicap float64, best *choice) {
	looks := 0
	p.descend(1, &want, h, func(bound float32) bool {
		return best.node == nil || float64(bound)+handicap < best.rank && looks < maxLooks
	}, func(n *node) {
		looks++
		rank := float64(float32(c.strategy.rank(n, want.size.MilliCores, h))) + handicap
		if best.node == nil || rank < best.rank {
			*best = choice{n, rank}
		}
	})
}

// locateByRisk returns the node on which r is least likely to be evicted, with a
// little allowance for its job's classes and more for being near its data. If
// even that is too likely, it returns nil and marks r's shape as wary.
func (c *Core) locateByRisk(r *request, want need) *node {
	s := r.line.shape
	var best choice
	for _, k := range c.classes {
		handicap := 0.0
		if len(r.job.classes) > 0 && !slices.Contains(r.job.classes, k) {
			handicap = regional
		}
		c.search(k.all, want, s.horizon, handicap, &best)
	}
	tolerance := c.tolerance(r)
	if s.wary = best.node != nil && best.rank > tolerance; s.wary || best.node == nil {
		return nil
	}

	c.noteRisk(s.horizon, best.rank)

	enough := min(best.rank+nearness, tolerance)
	for _, name := range r.Near {
		if n, ok := c.nodes[name]; ok && n.class != nil && want.metBy(n) && c.strategy.rank(n, want.size.MilliCores, s.horizon) <= enough {
			return n
		}
	}
	for _, name := range r.Near {
		if holder, ok := c.nodes[name]; ok && holder.rack != nil {
			onRack := choice{best.node, enough}
			for _, k := range c.classes {
				if p := k.racks[holder.Rack]; p != nil {
					c.search(p, want, s.horizon, 0, &onRack)
				}
			}
			if onRack.node.Rack == holder.Rack {
				return onRack.node
			}
		}
	}
	return best.node
}

func (c *Core) noteRisk(h forecast.Horizon, risk float64) { c.usual[h] += (risk - c.usual[h]) / lately }

// tolerance is the risk that r should run rather than wait for a safer core. With
// no container running, none is about to come free.
func (c *Core) tolerance(r *request) float64 {
	if len(c.granted) == 0 {
		return math.Inf(1)
	}
	queued := float64(len(c.waiting)) / float64(len(c.granted))
	waited := float64(c.now.Sub(r.submitted)) / float64(patience)
	return (c.usual[r.line.shape.horizon] + negligible) * (leeway + waited + crowding*queued)
}

// An Oracle knows whether a node's tenant will go above limit within d from now.
type Oracle func(node string, limit float64, d time.Duration) bool

// NewOracleCore returns a core for simulations that never places a container
// where it would be evicted, if each request gives its true length.
func NewOracleCore(knows Oracle, seed uint64) *Core {
	c := NewCore(MostFree, seed)
	c.strategy.wary, c.oracle = true, knows
	return c
}

func (c *Core) locateByOracle(r *request, want need) (pick *node) {
	s := r.line.shape
	s.wary = false
	for _, k := range c.classes {
		k.all.walk(&want, func(n *node) {
			if s.wary = c.oracle(n.Name, n.limit(r.Resources.MilliCores), r.Length); !s.wary {
				pick, want.size.MilliCores = n, n.offer.MilliCores+1
			}
		})
	}
	s.wary = s.wary && pick == nil
	return pick
}
