package federation

import (
	"slices"

	"github.com/fallow/fallow/internal/placement/ring"
	"github.com/fallow/fallow/internal/sim/fleet"
)

// An Assignment is how one way of dividing the fleet fared. All nodes hold the
// same amount of data, so a share of the nodes is that share of the data.
type Assignment struct {
	Name string `json:"assignment"`

	LeastNodes int     `json:"least_nodes"` // in a subcluster
	MostNodes  int     `json:"most_nodes"`
	LeastEnvs  int     `json:"least_environments"`
	LargestEnv float64 `json:"largest_environment_share"` // of any subcluster's nodes
	SplitRacks int     `json:"split_racks"`               // between subclusters

	MovedOnAdd    float64 `json:"moved_on_add"`    // share of the data, when a subcluster is added
	MovedOnRemove float64 `json:"moved_on_remove"` // when the largest is removed

	Storage *Storage `json:"storage,omitempty"` // nil without blocks
}

// A policy gives each node one of the named subclusters.
type policy struct {
	name   string
	assign func(subclusters []string) []string
}

// policies returns the paper's three random policies, and last production's.
func policies(f fleet.Fleet, seed uint64) []policy {
	servers := make([]fleet.Group, len(f))
	for i := range servers {
		servers[i].Nodes = []int32{int32(i)}
	}
	return []policy{
		random("random-group", f.Envs(), len(f), seed),
		random("random-server", servers, len(f), seed),
		random("random-rack", f.Racks(), len(f), seed),
		{"hashed-rack", func(subclusters []string) []string {
			r, owners := ring.New(subclusters), make([]string, len(f))
			for i, n := range f {
				owners[i] = r.Owner(n.Rack)
			}
			return owners
		}},
	}
}

// random shuffles the groups once, and cuts them into runs of equal size. That
// balances better, and moves less on a change, than drawing for each afresh.
func random(name string, groups []fleet.Group, nodes int, seed uint64) policy {
	fleet.Random(seed, name).Shuffle(len(groups), func(i, j int) { groups[i], groups[j] = groups[j], groups[i] })
	return policy{name, func(subclusters []string) []string {
		owners, before := make([]string, nodes), 0
		for _, g := range groups {
			middle := before + len(g.Nodes)/2
			for _, n := range g.Nodes {
				owners[n] = subclusters[middle*len(subclusters)/nodes]
			}
			before += len(g.Nodes)
		}
		return owners
	}}
}

// A division is a fleet's subclusters.
type division struct {
	names  []string
	owners []string  // by node
	nodes  [][]int32 // by subcluster
}

func divide(names, owners []string) division {
	d := division{names: names, owners: owners, nodes: make([][]int32, len(names))}
	for n, owner := range owners {
		s := slices.Index(names, owner)
		d.nodes[s] = append(d.nodes[s], int32(n))
	}
	return d
}

func part(f fleet.Fleet, nodes []int32) fleet.Fleet {
	p := make(fleet.Fleet, len(nodes))
	for i, n := range nodes {
		p[i] = f[n]
	}
	return p
}

func (p policy) describe(f fleet.Fleet, d division, newcomer string) Assignment {
	a := Assignment{Name: p.name, LeastNodes: len(f), LeastEnvs: len(f)}
	largest := 0
	for s, nodes := range d.nodes {
		if len(nodes) > a.MostNodes {
			a.MostNodes, largest = len(nodes), s
		}
		envs := part(f, nodes).Envs()
		a.LeastNodes, a.LeastEnvs = min(a.LeastNodes, len(nodes)), min(a.LeastEnvs, len(envs))
		for _, env := range envs {
			a.LargestEnv = max(a.LargestEnv, float64(len(env.Nodes))/float64(len(nodes)))
		}
	}
	for _, rack := range f.Racks() {
		if slices.ContainsFunc(rack.Nodes, func(n int32) bool { return d.owners[n] != d.owners[rack.Nodes[0]] }) {
			a.SplitRacks++
		}
	}
	a.MovedOnAdd = changed(d.owners, p.assign(append(slices.Clone(d.names), newcomer)))
	a.MovedOnRemove = changed(d.owners, p.assign(slices.Delete(slices.Clone(d.names), largest, largest+1)))
	return a
}

// changed returns the share of the nodes whose owner differs.
func changed(before, after []string) float64 {
	n := 0
	for i := range before {
		if before[i] != after[i] {
			n++
		}
	}
	return float64(n) / float64(len(before))
}
