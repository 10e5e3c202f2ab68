package placement

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// gridOf builds a grid from lines of "name env tenant rack [busy] [free=N]".
// Each node lends 1,000 bytes.
func gridOf(lines ...string) *Grid {
	var nodes []Node
	for _, line := range lines {
		f := strings.Fields(line)
		n := Node{Name: f[0], Env: strings.Trim(f[1], "-"), Tenant: f[2], Rack: f[3], Capacity: 1000, Free: 1000, Available: true}
		for _, flag := range f[4:] {
			if flag == "busy" {
				n.Available = false
			} else if _, err := fmt.Sscanf(flag, "free=%d", &n.Free); err != nil {
				panic(err)
			}
		}
		nodes = append(nodes, n)
	}
	return New(nodes, nil)
}

// fleet returns nodes of 1 to 4 TiB, ten to a tenant, on racks chosen at random.
func fleet(size, envs, racks int) ([]Node, map[string]Tenant) {
	rng := seeded(1)
	nodes := make([]Node, size)
	tenants := make(map[string]Tenant)
	for i := range nodes {
		space := int64(1+i%4) << 40
		nodes[i] = Node{
			Name: fmt.Sprint("n", i), Tenant: fmt.Sprint("t", i/10),
			Env: fmt.Sprint("e", i/10%envs), Rack: fmt.Sprint("r", rng.IntN(racks)),
			Capacity: space, Free: space, Available: true,
		}
		tenants[nodes[i].Tenant] = Tenant{ReimageRate: rng.Float64(), Peak: rng.Float64()}
	}
	return nodes, tenants
}
