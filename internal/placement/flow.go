package placement

// widestByFlow returns count candidates of the greatest total merit, the grid
// aside. Each copy is a unit of flow
//
//	source -> environment -> tenant -> rack -> sink
//
// in which a candidate is an arc from its tenant to its rack, and each unit
// through a domain earns what the rule gives one more copy there. A later copy
// can reroute earlier ones, which is what a greedy choice lacks.
func (r rule) widestByFlow(have []*node, candidates []candidate, count int) []*candidate {
	net := network{out: make([][]int, 2), arcs: make([]arc, 0, 4*len(candidates))}
	type domain struct{ level, number, outer int }
	type passage struct{ vertex, units int }
	passages := make(map[domain]passage)

	// vertex returns the vertex of n's domain, and lets one more unit pass
	// between it and outer.
	vertex := func(n *node, level, outer int) int {
		key := domain{level, n.domain[level], outer}
		p, ok := passages[key]
		if !ok {
			p.vertex = net.addVertex()
		}
		if p.units < count {
			from, to := outer, p.vertex
			if outer == sink {
				from, to = p.vertex, sink
			}
			var m merit
			r.score(m[:], level, sharing(have, n, level)+p.units)
			net.addArc(from, to, m)
			p.units++
			passages[key] = p
		}
		return p.vertex
	}
	arcs := make([]int, len(candidates))
	for i, c := range candidates {
		tenant := vertex(c.node, tenantLevel, vertex(c.node, envLevel, source))
		arcs[i] = net.addArc(tenant, vertex(c.node, rackLevel, sink), c.merit)
	}

	for range count {
		net.augment()
	}
	picks := make([]*candidate, 0, count)
	for i, a := range arcs {
		if net.arcs[a].spare == 0 {
			picks = append(picks, &candidates[i])
		}
	}
	return picks
}

const source, sink = 0, 1

// A network is a flow network of unit arcs in residual form: arc a^1 undoes
// arc a.
type network struct {
	arcs []arc
	out  [][]int // the arcs that leave each vertex
}

type arc struct {
	to    int
	spare int // units of capacity unused
	merit merit
}

func (net *network) addVertex() int {
	net.out = append(net.out, nil)
	return len(net.out) - 1
}

func (net *network) addArc(from, to int, m merit) int {
	a := len(net.arcs)
	net.arcs = append(net.arcs, arc{to, 1, m}, arc{from, 0, m.negated()})
	net.out[from] = append(net.out[from], a)
	net.out[to] = append(net.out[to], a^1)
	return a
}

// augment sends one more unit along the path of greatest merit, found by
// Bellman-Ford. There must be a path. Taking the best one each time keeps the
// flow the best of its size, and so leaves no cycle of positive merit.
func (net *network) augment() {
	type label struct {
		merit           merit
		via             int
		reached, queued bool
	}
	labels := make([]label, len(net.out))
	labels[source].reached = true
	for queue := []int{source}; len(queue) > 0; queue = queue[1:] {
		from := &labels[queue[0]]
		from.queued = false
		for _, a := range net.out[queue[0]] {
			arc := &net.arcs[a]
			if arc.spare == 0 {
				continue
			}
			to := &labels[arc.to]
			if m := from.merit.plus(arc.merit); !to.reached || m.above(to.merit) {
				if !to.queued {
					queue = append(queue, arc.to)
				}
				*to = label{merit: m, via: a, reached: true, queued: true}
			}
		}
	}
	for v := sink; v != source; {
		a := labels[v].via
		net.arcs[a].spare--
		net.arcs[a^1].spare++
		v = net.arcs[a^1].to
	}
}
