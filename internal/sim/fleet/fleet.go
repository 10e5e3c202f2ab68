// Package fleet is the cluster of the storage simulations: who owns each node,
// where it stands, and which nodes each policy gives a block.
package fleet

import (
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/placement"
)

const (
	// RackSize is the number of nodes in a rack.
	RackSize = 40

	maxNodes      = 1 << 20
	maxEnvTenants = 4
	// Sizes are log-normal, so that a few tenants own many of the nodes. These
	// are the deviations between environments, and within one.
	envSigma, tenantSigma = 1.0, 0.5
)

// A Fleet is nodes with their names, tenants, environments and racks.
type Fleet []placement.Node

// A Shape says what fleet to make.
type Shape struct {
	Nodes int
	// Adjacent is how many nodes of an environment stand side by side in a
	// rack. With 1, racks have nothing to do with tenants.
	Adjacent int
}

func (s Shape) check(tenants int) error {
	switch {
	case s.Nodes < MaxCopies || s.Nodes > maxNodes:
		return fault.Newf(fs.ErrInvalid, "--nodes must be from %d to %d, not %d", MaxCopies, maxNodes, s.Nodes)
	case tenants < 1 || tenants > s.Nodes:
		return fault.Newf(fs.ErrInvalid, "%d tenants cannot own %d nodes; there must be a tenant, and --nodes must give each a node", tenants, s.Nodes)
	case s.Adjacent < 1 || s.Adjacent > RackSize:
		return fault.Newf(fs.ErrInvalid, "--adjacent must be from 1 to %d, the size of a rack, not %d", RackSize, s.Adjacent)
	}
	return nil
}

// Modelled returns a fleet of tenants of widely different sizes, one to four to
// an environment.
func (s Shape) Modelled(tenants int, rng *rand.Rand) (Fleet, error) {
	if err := s.check(tenants); err != nil {
		return nil, err
	}
	var owners []owner
	for env := 1; len(owners) < tenants; env++ {
		scale := math.Exp(envSigma * rng.NormFloat64())
		for range min(1+rng.IntN(maxEnvTenants), tenants-len(owners)) {
			size := scale * math.Exp(tenantSigma*rng.NormFloat64())
			owners = append(owners, owner{fmt.Sprint("tenant-", len(owners)+1), fmt.Sprint("env-", env), size})
		}
	}
	return s.build(owners, rng), nil
}

// Even returns a fleet in which the named tenants are of one size, and each is
// an environment of its own.
func (s Shape) Even(tenants []string, rng *rand.Rand) (Fleet, error) {
	if err := s.check(len(tenants)); err != nil {
		return nil, err
	}
	owners := make([]owner, len(tenants))
	for i, name := range tenants {
		owners[i] = owner{name, name, 1}
	}
	return s.build(owners, rng), nil
}

type owner struct {
	tenant, env string
	size        float64
}

// build gives each owner a node, and the rest by size. It then cuts the
// environments into runs of adjacent nodes and fills racks with those at random.
func (s Shape) build(owners []owner, rng *rand.Rand) Fleet {
	var total, before float64
	for _, o := range owners {
		total += o.size
	}
	spare := func(size float64) int { return int(math.Round(float64(s.Nodes-len(owners)) * size / total)) }

	var runs []Fleet
	for _, o := range owners {
		for range 1 + spare(before+o.size) - spare(before) {
			if n := len(runs); n == 0 || len(runs[n-1]) == s.Adjacent || runs[n-1][0].Env != o.env {
				runs = append(runs, nil)
			}
			last := &runs[len(runs)-1]
			*last = append(*last, placement.Node{Tenant: o.tenant, Env: o.env})
		}
		before += o.size
	}
	rng.Shuffle(len(runs), func(i, j int) { runs[i], runs[j] = runs[j], runs[i] })

	f := slices.Concat(runs...)
	for i := range f {
		f[i].Name, f[i].Rack = fmt.Sprint("node-", i+1), fmt.Sprint("rack-", i/RackSize+1)
	}
	return f
}

// A Group is the indexes of the nodes of one tenant, environment or rack.
type Group struct {
	Name  string
	Nodes []int32
}

// Tenants returns the tenants in the order of their first nodes.
func (f Fleet) Tenants() []Group { return f.groups(func(n placement.Node) string { return n.Tenant }) }

// Envs returns the environments in the order of their first nodes.
func (f Fleet) Envs() []Group { return f.groups(func(n placement.Node) string { return n.Env }) }

// Racks returns the racks in the order of their first nodes.
func (f Fleet) Racks() []Group { return f.groups(func(n placement.Node) string { return n.Rack }) }

func (f Fleet) groups(nameOf func(placement.Node) string) []Group {
	var groups []Group
	index := map[string]int{}
	for i, n := range f {
		name := nameOf(n)
		g, seen := index[name]
		if !seen {
			g, index[name] = len(groups), len(groups)
			groups = append(groups, Group{Name: name})
		}
		groups[g].Nodes = append(groups[g].Nodes, int32(i))
	}
	return groups
}

// GroupOf returns, for each node, the index of its group.
func (f Fleet) GroupOf(groups []Group) []int32 {
	of := make([]int32, len(f))
	for i, g := range groups {
		for _, n := range g.Nodes {
			of[n] = int32(i)
		}
	}
	return of
}
