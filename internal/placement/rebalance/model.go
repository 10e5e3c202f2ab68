package rebalance

import (
	"cmp"
	"slices"
)

// A resource is something that folders use up on a subcluster. Use is measured
// in watermarks: 1 is the most that a subcluster should carry.
type resource int

const (
	load   resource = iota
	space           // once all moves are done
	intake          // space taken by what arrives, before anything has left
	resources
)

// watermarked are the resources that have a watermark and a term in the objective.
var watermarked = [...]resource{load, space}

// usage is one subcluster's use of each resource.
type usage [resources]float64

// rounding is how far use may pass a limit without counting as over it.
const rounding = 1e-9

// A model is the integer program. It puts each folder on one subcluster, keeps
// every use under its ceiling, and minimizes
//
//	Weights.Load × the highest load + Weights.Space × the highest use of space
//	+ perByte × bytes moved + perEntry × new mount entries
//	+ goal.price × use over the watermarks
type model struct {
	settings    Settings
	subclusters []Subcluster
	folders     []folder
	mounts      int // before pruning

	spaceUnit []float64 // by subcluster: a byte, in watermarks
	before    []usage
	fixed     []usage // what cannot move

	perByte, perEntry float64
	// Plans that meet the strict goal are preferred to all that do not.
	strict, lenient goal
}

// A goal is what a search must respect.
type goal struct {
	ceiling []usage // by subcluster
	price   float64 // of use between a watermark and the ceiling
}

func newModel(subclusters []Subcluster, folders []Folder, settings Settings) (*model, error) {
	if err := settings.Check(); err != nil {
		return nil, err
	}
	tree, err := newTree(subclusters, folders)
	if err != nil {
		return nil, err
	}
	m := &model{settings: settings.withDefaults(subclusters), subclusters: slices.Clone(subclusters)}
	reconcile(m.subclusters, tree)
	mounts, topLevel := census(tree)
	m.mounts = mounts
	m.folders = prune(tree, m.settings.PruneBytes, m.settings.PruneLoad)
	m.setLimits()
	m.setPrices(topLevel)
	return m, nil
}

func (m *model) setLimits() {
	for _, sub := range m.subclusters {
		unit := 0.0
		if sub.Capacity > 0 {
			unit = 1 / (float64(sub.Capacity) * m.settings.SpaceWatermark)
		}
		use := usage{load: sub.Load / m.settings.LoadWatermark, space: float64(sub.Used) * unit}
		free := float64(max(0, sub.Capacity-sub.Used)) * unit
		m.spaceUnit = append(m.spaceUnit, unit)
		m.before = append(m.before, use)
		m.strict.ceiling = append(m.strict.ceiling, usage{1, 1, free})
		m.lenient.ceiling = append(m.lenient.ceiling, usage{max(1, use[load]), max(1, use[space]), free})
	}
	m.fixed = slices.Clone(m.before)
	for i, f := range m.folders {
		if !f.pinned {
			m.fixed[f.home].add(m.demand(i, f.home), -1)
		}
	}
}

// patience sets the price of staying over the watermarks when they cannot all
// be met. A move is worth making if the share of the excess that it removes is
// at least 1/patience of its share of the stressed subclusters' data.
const patience = 10

func (m *model) setPrices(topLevel int) {
	var needed, stressedBytes, excess float64
	for s, use := range m.before {
		if use.excess() > 0 {
			needed += m.leastToMove(s)
			stressedBytes += float64(m.subclusters[s].Used)
			excess += use.excess()
		}
	}
	// Empty folders may be all that has to move. Bytes still need a finite price.
	needed = max(needed, stressedBytes/1e6, 1)
	w := m.settings.Weights
	m.perByte = w.Moved / needed
	m.perEntry = w.Entries / float64(max(len(m.subclusters), topLevel, 1))
	if excess > 0 {
		m.lenient.price = patience * (w.Load + w.Space + w.Entries + m.perByte*stressedBytes) / excess
	}
}

// leastToMove returns the bytes that must leave a subcluster to bring it under
// the watermarks, if folders could be cut at will.
func (m *model) leastToMove(s int) float64 {
	var loaded []folder
	for _, f := range m.folders {
		if f.home == s && !f.pinned && f.load > 0 {
			loaded = append(loaded, f)
		}
	}
	slices.SortFunc(loaded, func(a, b folder) int { return cmp.Compare(float64(a.bytes)/a.load, float64(b.bytes)/b.load) })
	sub, bytes := m.subclusters[s], 0.0
	excess := sub.Load - m.settings.LoadWatermark
	for _, f := range loaded {
		bytes += float64(f.bytes) * min(1, max(0, excess)/f.load)
		excess -= f.load
	}
	return max(bytes, float64(sub.Used)-float64(sub.Capacity)*m.settings.SpaceWatermark)
}

// demand returns what folder i uses if it is on subcluster s.
func (m *model) demand(i, s int) usage {
	f := &m.folders[i]
	use := usage{load: f.load / m.settings.LoadWatermark, space: float64(f.bytes) * m.spaceUnit[s]}
	if s != f.home {
		use[intake] = use[space]
	}
	return use
}

// open reports whether folder i may be on subcluster s, limits aside.
func (m *model) open(i, s int) bool {
	return s == m.folders[i].home || !m.folders[i].pinned && m.subclusters[s].Capacity > 0
}

// fits reports whether folder i could be on s if all else that can leave it did.
func (m *model) fits(i, s int, g goal) bool {
	use := m.fixed[s]
	if !m.folders[i].pinned {
		use.add(m.demand(i, s), 1)
	}
	return m.open(i, s) && use.over(g.ceiling[s]) == 0
}

// peakWeight returns the weight of the highest use of a watermarked resource.
func (m *model) peakWeight(r resource) float64 {
	if r == load {
		return m.settings.Weights.Load
	}
	return m.settings.Weights.Space
}

func (u *usage) add(v usage, times float64) {
	for r := range u {
		u[r] += v[r] * times
	}
}

// over returns by how much u passes a ceiling, summed over the resources.
func (u *usage) over(ceiling usage) float64 {
	sum := 0.0
	for r := range u {
		if d := u[r] - ceiling[r]; d > rounding {
			sum += d
		}
	}
	return sum
}

// excess returns by how much u passes the watermarks.
func (u *usage) excess() float64 { return u.over(usage{1, 1, u[intake]}) }
