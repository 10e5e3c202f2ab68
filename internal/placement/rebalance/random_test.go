package rebalance

import (
	"fmt"
	"math"
	"math/rand/v2"
	"path"
	"slices"
	"testing"
	"time"
)

type problem struct {
	subclusters []Subcluster
	folders     []Folder
	settings    Settings
}

// randomProblem mixes all that the input can hold. Some can meet their
// watermarks and some cannot.
func randomProblem(seed uint64, subclusters, folders int) problem {
	rng := rand.New(rand.NewPCG(seed, 0))
	p := problem{settings: Settings{LoadWatermark: 1000, TimeLimit: time.Hour}}
	if rng.IntN(2) == 0 {
		p.settings.Weights = Weights{float64(rng.IntN(4)), float64(rng.IntN(4)), float64(rng.IntN(4)), float64(rng.IntN(4))}
	}
	if rng.IntN(4) == 0 {
		p.settings.PruneBytes, p.settings.PruneLoad = 200, 200
	}
	for s := range subclusters {
		p.subclusters = append(p.subclusters, Subcluster{Name: fmt.Sprint("s", s), Used: rng.Int64N(100), Load: float64(rng.IntN(200))})
	}
	most := (1100 + rng.IntN(800)) * subclusters / folders
	homes := make([]int, folders)
	for i := range folders {
		f := Folder{Path: fmt.Sprint("/f", i), Bytes: rng.Int64N(int64(most)), Load: float64(rng.IntN(most)), Pinned: rng.IntN(10) == 0}
		homes[i] = rng.IntN(1 + rng.IntN(subclusters))
		f.Mount = rng.IntN(3) == 0
		if parent := rng.IntN(i + 1); parent < i {
			f.Path = p.folders[parent].Path + f.Path
			if !f.Mount {
				homes[i] = homes[parent]
			}
		}
		sub := &p.subclusters[homes[i]]
		f.Subcluster, sub.Used, sub.Load = sub.Name, sub.Used+f.Bytes, sub.Load+f.Load
		p.folders = append(p.folders, f)
	}
	for s := range p.subclusters {
		p.subclusters[s].Capacity = max(p.subclusters[s].Used, 1000+rng.Int64N(1000))
	}
	return p
}

func (p problem) model(t testing.TB) *model {
	t.Helper()
	m, err := newModel(p.subclusters, p.folders, p.settings)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

// carryOut follows a plan as a caller would, knowing only paths and mount
// points, and checks all that Plan promises.
func (p problem) carryOut(t *testing.T, plan Plan) {
	t.Helper()
	now, mounts := map[string]string{}, map[string]bool{}
	for _, f := range p.folders {
		now[f.Path] = f.Subcluster
		if f.Mount {
			mounts[f.Path] = true
		}
	}
	if len(mounts) != plan.EntriesBefore {
		t.Errorf("%d entries before, but the plan says %d", len(mounts), plan.EntriesBefore)
	}
	for _, e := range plan.Keep {
		if mounts[e.Path] || now[e.Path] != e.Subcluster {
			t.Errorf("%+v is needless or wrong", e)
		}
		mounts[e.Path] = true
	}
	after, arrived, moved, total := slices.Clone(p.subclusters), map[string]int64{}, map[string]bool{}, int64(0)
	for _, m := range plan.Moves {
		mounts[m.Path] = true
		got := Move{Path: m.Path, From: m.From, To: m.To}
		for _, f := range p.folders {
			mount := f.Path
			for !mounts[mount] && mount != "/" {
				mount = path.Dir(mount)
			}
			if mount != m.Path {
				continue
			}
			if f.Pinned || moved[f.Path] || now[f.Path] != m.From || m.From == m.To {
				t.Errorf("%+v takes along %+v (moved before: %v)", m, f, moved[f.Path])
			}
			now[f.Path], moved[f.Path] = m.To, true
			got.Bytes, got.Load = got.Bytes+f.Bytes, got.Load+f.Load
		}
		if got != m {
			t.Errorf("%+v turned out as %+v", m, got)
		}
		arrived[m.To] += m.Bytes
		total += m.Bytes
		for s := range after {
			sign := map[string]int64{m.From: -1, m.To: 1}[after[s].Name]
			after[s].Used += sign * m.Bytes
			after[s].Load += float64(sign) * m.Load
		}
	}
	if !slices.Equal(after, plan.After) || !slices.Equal(p.subclusters, plan.Before) || len(mounts) != plan.EntriesAfter || total != plan.Bytes {
		t.Errorf("ended at %v with %d entries and %d bytes moved, but the plan is %+v", after, len(mounts), total, plan)
	}
	over := 0
	for s, a := range after {
		b := p.subclusters[s]
		if arrived[a.Name] > b.Capacity-b.Used {
			t.Errorf("%+v receives %d bytes", b, arrived[a.Name])
		}
		for _, x := range [][3]float64{
			{b.Load, a.Load, p.settings.LoadWatermark},
			{float64(b.Used), float64(a.Used), DefaultSpaceWatermark*float64(a.Capacity) + 1e-6},
		} {
			if x[1] > max(x[0], x[2]) {
				t.Errorf("%+v is made worse: %+v", b, a)
			}
			if x[1] > x[2] {
				over++
			}
		}
	}
	if over != len(plan.Over) {
		t.Errorf("%d watermarks are exceeded, but the plan names %v", over, plan.Over)
	}
}

// An outcome is what an oracle or a search ends with.
type outcome struct {
	met  bool
	cost float64
}

func (got outcome) matches(want outcome) bool {
	return got.met == want.met && math.Abs(got.cost-want.cost) <= (gap+1e-6)*want.cost+1e-9
}

// proven runs branch and bound alone, with no start but moving nothing.
func proven(t *testing.T, m *model) outcome {
	t.Helper()
	s := m.newSearch()
	if !s.prove(t.Context()) {
		t.Error("branch and bound did not finish")
	}
	return outcome{s.met, s.cost}
}

func TestPlansKeepTheirPromises(t *testing.T) {
	t.Parallel()
	moves, kept := 0, 0
	for seed := range uint64(cases(15, 200)) {
		p := randomProblem(seed, 2+int(seed%3), 14)
		p.settings.MaxRelaxations = 20
		p.carryOut(t, must(Greedy(p.subclusters, p.folders, p.settings)))
		plan := must(Solve(t.Context(), p.subclusters, p.folders, p.settings))
		if p.carryOut(t, plan); t.Failed() {
			t.Fatalf("seed %d: %+v", seed, p)
		}
		moves, kept = moves+len(plan.Moves), kept+len(plan.Keep)
	}
	if moves == 0 || kept == 0 {
		t.Errorf("the cases gave %d moves and %d folders kept, and so prove little", moves, kept)
	}
}
