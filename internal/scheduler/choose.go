package scheduler

import (
	"slices"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy"
)

// weights ranks the patterns for each length. Long jobs need steady tenants;
// short ones need only the present, and so leave the steady tenants to others.
var weights = map[length]map[classify.Pattern]int64{
	short:  {classify.Unpredictable: 4, classify.Periodic: 2, classify.Constant: 1},
	medium: {classify.Periodic: 4, classify.Constant: 2, classify.Unpredictable: 1},
	long:   {classify.Constant: 4, classify.Periodic: 2, classify.Unpredictable: 1},
}

// headroom is what a job of the given length can count on in the class: what is
// on offer now, less what the tenants would take by rising to their mean during
// a medium job, or to their peak during a long one.
func (k *class) headroom(l length) tenancy.Resources {
	var expected float64
	switch l {
	case medium:
		expected = k.Mean
	case long:
		expected = k.Peak
	}
	rise := max(int64(expected*float64(k.capacity))-k.used, 0)
	return k.offer.Sub(tenancy.Resources{MilliCores: rise})
}

// chooseClasses is Algorithm 1 of Zhang et al., "History-Based Harvesting of
// Spare Cycles and Storage in Large-Scale Datacenters" (OSDI 2016). It gives the
// job one class that can hold its peak; or else as many as together can; or else
// none. Classes are drawn in proportion to their weighted headroom.
func (c *Core) chooseClasses(j *job) {
	j.classes = nil
	if !c.strategy.byClass {
		return
	}
	type option struct {
		class  *class
		room   tenancy.Resources
		weight int64
	}
	var options []option
	for _, k := range c.classes {
		room := k.headroom(j.length)
		if weight := room.MilliCores * weights[j.length][k.Pattern]; weight > 0 {
			options = append(options, option{k, room, weight})
		}
	}
	tooSmall := func(o option) bool { return !j.peak.Within(o.room) }
	if enough := slices.DeleteFunc(slices.Clone(options), tooSmall); len(enough) > 0 {
		options = enough
	}

	var chosen []*class
	var room tenancy.Resources
	for len(options) > 0 {
		var pick int
		var seen int64
		for i, o := range options {
			if seen += o.weight; c.rng.Int64N(seen) < o.weight {
				pick = i
			}
		}
		chosen, room = append(chosen, options[pick].class), room.Add(options[pick].room)
		if j.peak.Within(room) {
			j.classes = chosen
			return
		}
		options = slices.Delete(options, pick, pick+1)
	}
}
