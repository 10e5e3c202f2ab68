package placement

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// A world is a cluster that holds blocks of one byte to a copy.
type world struct {
	*testing.T
	rng     *rand.Rand
	nodes   []Node
	tenants map[string]Tenant
	copies  int // shards, with a third of them parity, if over three
	blocks  [][]string
}

const worldBlocks = 300

// newWorld writes blocks until nodes of unequal sizes are a third full.
func newWorld(t *testing.T, seed uint64, tenants, nodesEach, copies int, history bool) *world {
	w := &world{T: t, rng: seeded(seed), copies: copies}
	size := tenants * nodesEach
	for i := range size {
		space := int64(worldBlocks * copies * (25 + w.rng.IntN(11)) / 10 / size)
		w.nodes = append(w.nodes, Node{
			Name: fmt.Sprint(i), Tenant: fmt.Sprint("t", i%tenants), Rack: fmt.Sprint("r", w.rng.IntN(size)),
			Capacity: space, Free: space, Available: true,
		})
	}
	if history {
		w.reclassify()
	}
	for range worldBlocks {
		have, err := w.grid().Place(Request{Copies: copies, Size: 1, Writer: fmt.Sprint(w.rng.IntN(size))}, w.rng)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range have {
			w.node(name).Free--
		}
		w.blocks = append(w.blocks, have)
	}
	return w
}

func (w *world) reclassify() {
	w.tenants = map[string]Tenant{}
	for _, n := range w.nodes {
		w.tenants[n.Tenant] = Tenant{ReimageRate: w.rng.Float64(), Peak: w.rng.Float64()}
	}
}

func (w *world) node(name string) *Node {
	return &w.nodes[slices.IndexFunc(w.nodes, func(n Node) bool { return n.Name == name })]
}

func (w *world) grid() *Grid {
	g := New(w.nodes, w.tenants)
	if w.copies > side {
		return g.Coded(w.copies / 3)
	}
	return g
}

// settle improves blocks, on a grid rebuilt after every move, until a pass over
// them moves none. It returns how many moves that took.
func (w *world) settle() (moves int) {
	g := w.grid()
	for before := -1; moves > before; {
		before = moves
		for b, have := range w.blocks {
			improve := g.Improve
			if g.Narrow(have) {
				improve = g.Move
			}
			from, to, ok := improve(have, 1, nil, w.rng)
			if !ok {
				continue
			}
			others := slices.DeleteFunc(slices.Clone(have), func(name string) bool { return name == from })
			if dropped := g.Surplus(append([]string{to}, have...), len(have)); !slices.Equal(dropped, []string{from}) || g.Keep(others, []string{from, to}) != to {
				w.Fatalf("moving %s of %v to %s does not stick: %v is dropped", from, have, to, dropped)
			}
			w.blocks[b] = append(others, to)
			was, _ := g.resolve(have)
			if is, _ := g.resolve(w.blocks[b]); len(is) != len(was) || g.spreadOf(is).narrower(g.spreadOf(was)) {
				w.Fatalf("moving %s of %v to %s narrows it", from, have, to)
			}
			w.node(from).Free++
			w.node(to).Free--
			if moves, g = moves+1, w.grid(); moves > worldBlocks*w.copies {
				w.Fatal("more moves than there are copies")
			}
		}
	}
	return moves
}

// crowding counts the pairs of copies in one row or column, beyond those that
// must be.
func (w *world) crowding() (pairs int) {
	g, perLine := w.grid(), w.copies/side
	for _, have := range w.blocks {
		copies, _ := g.resolve(have)
		for i, n := range copies {
			pairs += n.cell.crowding(copies[:i])
		}
		pairs -= side * perLine * (perLine - 1)
	}
	return pairs
}

// excess returns how many copies make nodes overfull.
func (w *world) excess() (copies float64) {
	g := w.grid()
	for _, n := range g.nodes {
		copies += max(n.fullness(0)-g.mean-tolerance, 0) * n.capacity()
	}
	return copies
}

func TestFreshClusterStaysPut(t *testing.T) {
	moved, written := 0, 0
	for _, c := range []struct{ tenants, nodesEach, copies int }{
		{4, 1, 3}, {5, 2, 3}, {7, 1, 3}, {9, 1, 3}, {13, 1, 3}, {30, 1, 3}, {4, 4, 9}, {14, 1, 9}, {35, 2, 9},
	} {
		for seed := range uint64(3) {
			moves := newWorld(t, seed, c.tenants, c.nodesEach, c.copies, seed > 0).settle()
			t.Logf("%+v, seed %d: %d moves", c, seed, moves)
			// In a small cluster the grid itself fills some nodes well above the mean.
			if moves > worldBlocks*c.copies/20 {
				t.Errorf("%+v, seed %d: %d moves, over 5%% of the copies", c, seed, moves)
			}
			moved, written = moved+moves, written+worldBlocks*c.copies
		}
	}
	if moved > written/100 {
		t.Errorf("%d of %d copies moved", moved, written)
	}
}

func TestImproveFollowsClasses(t *testing.T) {
	for _, c := range []struct{ tenants, copies int }{{9, 3}, {27, 3}, {72, 9}} {
		w := newWorld(t, 1, c.tenants, 1, c.copies, true)
		w.reclassify()
		before := w.crowding()
		moves := w.settle()
		after := w.crowding()
		t.Logf("%+v: %d moves took crowding from %d to %d", c, moves, before, after)
		if after > before*2/3 {
			t.Errorf("%+v: crowding went from %d only to %d", c, before, after)
		}
	}
}

func TestImproveFillsNewNodes(t *testing.T) {
	for _, copies := range []int{3, 9} {
		for _, history := range []bool{false, true} {
			w := newWorld(t, 1, 12, 1, copies, history)
			for _, n := range w.nodes {
				n.Name, n.Rack, n.Capacity = "new"+n.Name, "new"+n.Name, 2*n.Capacity
				n.Free = n.Capacity
				w.nodes = append(w.nodes, n)
			}
			if !w.grid().Unbalanced() {
				t.Fatal("empty nodes leave the cluster balanced")
			}
			before := w.excess()
			w.settle()
			// The grid may pin a few copies.
			if after := w.excess(); after > before/10 {
				t.Errorf("%d copies, history %v: the excess went from %.0f only to %.0f", copies, history, before, after)
			}
		}
	}
}

func TestImproveFillsOneNewNode(t *testing.T) {
	for size := 3; size <= 10; size++ {
		w := newWorld(t, 1, size, 1, 3, false)
		for i := range w.nodes {
			w.nodes[i].Rack = fmt.Sprint(i) // the only node of a rack must keep its copies
		}
		space := w.nodes[0].Capacity * int64(size)
		w.nodes = append(w.nodes, Node{Name: "new", Tenant: "new", Rack: "new", Capacity: space, Free: space, Available: true})
		before := w.excess()
		w.settle()
		if after := w.excess(); after > before/2 {
			t.Errorf("%d nodes: the excess went from %.0f only to %.0f", size, before, after)
		}
	}
}

func TestImproveSparesUnfitTargets(t *testing.T) {
	for _, c := range []struct {
		target string
		avoid  []string
		size   int64
		want   bool
	}{
		{"t A a 1", nil, 10, true},
		{"t A a 1", []string{"t"}, 10, false},
		{"t A a 1", nil, 700, false},
		{"t A a 1 busy", nil, 10, false},
		{"t A a 1 free=400", nil, 10, false},
		{"t A a 2", nil, 10, false},
	} {
		g := gridOf("a A a 1 free=100", "b B b 2 free=800", c.target)
		if from, to, ok := g.Improve([]string{"a", "b"}, c.size, c.avoid, seeded(1)); ok != c.want || ok && from+to != "at" {
			t.Errorf("%+v: got %q to %q", c, from, to)
		}
	}
}

func BenchmarkImproveNothing(b *testing.B) {
	g, rng := New(fleet(4000, 100, 100)), seeded(1)
	for _, copies := range []int{3, 9} {
		b.Run(fmt.Sprint(copies), func(b *testing.B) {
			have, _ := g.Place(Request{Copies: copies}, rng)
			for b.Loop() {
				g.Improve(have, 1, nil, rng)
			}
		})
	}
}
