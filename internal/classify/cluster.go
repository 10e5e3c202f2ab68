package classify

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

const (
	// classRadius is how far a tenant's mean and peak may lie from its class's
	// centre before the pattern gets one more class.
	classRadius = 0.1

	// maxClasses bounds the classes of one pattern.
	maxClasses = 8

	// maxRounds bounds k-means, which usually settles in a few.
	maxRounds = 100
)

// assignClasses sets the Class of each profile and returns the classes.
func assignClasses(profiles []Profile) []Class {
	var unknown []*Profile
	known := map[Pattern][]*Profile{}
	for i := range profiles {
		if p := &profiles[i]; p.Samples == 0 {
			unknown = append(unknown, p)
		} else {
			known[p.Pattern] = append(known[p.Pattern], p)
		}
	}
	var classes []Class
	for _, pattern := range []Pattern{Periodic, Constant, Unpredictable} {
		groups := cluster(known[pattern])
		slices.SortStableFunc(groups, func(a, b group) int { return cmp.Compare(a.peak(), b.peak()) })
		for i, g := range groups {
			classes = append(classes, g.name(fmt.Sprintf("%s-%d", pattern, i+1)))
		}
	}
	if len(unknown) > 0 {
		classes = append(classes, group(unknown).name(NoHistory))
	}
	return classes
}

// A point is a place in the plane where tenants are compared.
type point struct{ mean, peak float64 }

func (c point) distance(p *Profile) float64 { return math.Hypot(p.Mean-c.mean, p.Peak-c.peak) }

// A group is one or more tenants of one pattern.
type group []*Profile

func (g group) centre() point {
	var sum point
	for _, p := range g {
		sum = point{sum.mean + p.Mean, sum.peak + p.Peak}
	}
	return point{sum.mean / float64(len(g)), sum.peak / float64(len(g))}
}

func (g group) peak() float64 {
	return slices.MaxFunc(g, func(a, b *Profile) int { return cmp.Compare(a.Peak, b.Peak) }).Peak
}

// name makes g a class, and marks its members as belonging to it.
func (g group) name(name string) Class {
	c := Class{Name: name, Pattern: g[0].Pattern, Mean: g.centre().mean, Peak: g.peak()}
	for _, p := range g {
		p.Class = name
		c.Tenants = append(c.Tenants, p.Tenant)
	}
	return c
}

// cluster runs k-means for growing k, until every tenant is within classRadius
// of its centre. Each new centre starts at the tenant that fits worst, so no
// random seed is needed.
func cluster(all group) []group {
	if len(all) == 0 {
		return nil
	}
	groups := []group{all}
	for range maxClasses - 1 {
		var worst *Profile
		farthest := classRadius
		centres := centresOf(groups)
		for i, g := range groups {
			for _, p := range g {
				if d := centres[i].distance(p); d > farthest {
					worst, farthest = p, d
				}
			}
		}
		if worst == nil {
			break
		}
		groups = kMeans(all, append(centres, point{worst.Mean, worst.Peak}))
	}
	return groups
}

// kMeans is Lloyd's algorithm. It drops a centre that loses all its members.
func kMeans(all group, centres []point) []group {
	for round := 1; ; round++ {
		groups := make([]group, len(centres))
		for _, p := range all {
			nearest := 0
			for i, c := range centres {
				if c.distance(p) < centres[nearest].distance(p) {
					nearest = i
				}
			}
			groups[nearest] = append(groups[nearest], p)
		}
		groups = slices.DeleteFunc(groups, func(g group) bool { return len(g) == 0 })
		moved := centresOf(groups)
		if round == maxRounds || slices.Equal(moved, centres) {
			return groups
		}
		centres = moved
	}
}

func centresOf(groups []group) []point {
	centres := make([]point, len(groups))
	for i, g := range groups {
		centres[i] = g.centre()
	}
	return centres
}
