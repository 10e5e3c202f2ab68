package rebalance

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// exhaustive tries every assignment, with its own arithmetic.
func exhaustive(m *model) outcome {
	best, at := outcome{cost: math.Inf(1)}, make([]int, len(m.folders))
	var try func(i int)
	try = func(i int) {
		if i == len(at) {
			if o, ok := evaluate(m, at); ok && (o.met && !best.met || o.met == best.met && o.cost < best.cost) {
				best = o
			}
			return
		}
		for at[i] = range m.subclusters {
			if at[i] == m.folders[i].home || !m.folders[i].pinned {
				try(i + 1)
			}
		}
	}
	try(0)
	return best
}

func evaluate(m *model, at []int) (o outcome, allowed bool) {
	var peakLoad, peakSpace, excess float64
	for s, sub := range m.subclusters {
		calls, used, arrived := sub.Load, sub.Used, int64(0)
		for i, f := range m.folders {
			switch {
			case f.home == s && at[i] != s:
				calls, used = calls-f.load, used-f.bytes
			case f.home != s && at[i] == s:
				calls, used, arrived = calls+f.load, used+f.bytes, arrived+f.bytes
			}
		}
		l, u := calls/m.settings.LoadWatermark, float64(used)/float64(sub.Capacity)/m.settings.SpaceWatermark
		if l > 1 && calls > sub.Load || u > 1+1e-9 && used > sub.Used || arrived > sub.Capacity-sub.Used {
			return o, false
		}
		peakLoad, peakSpace, excess = max(peakLoad, l), max(peakSpace, u), excess+max(0, l-1)+max(0, u-1)
		o.cost += m.perByte * float64(arrived)
	}
	for i, f := range m.folders {
		if f.parent != none && at[i] != at[f.parent] || f.parent == none && !f.mount && at[i] != f.home {
			o.cost += m.perEntry
		}
	}
	o.met = excess < 1e-9
	o.cost += m.settings.Weights.Load*peakLoad + m.settings.Weights.Space*peakSpace + m.lenient.price*excess
	return o, true
}

// againstOracle compares branch and bound with an oracle, on problems that need a plan.
func againstOracle(t *testing.T, count, folders int, oracle func(*model) outcome) {
	met := map[bool]int{}
	for seed := uint64(0); met[true]+met[false] < count; seed++ {
		m := randomProblem(seed, 2+int(seed%3), folders-int(seed%3)).model(t)
		if m.newSearch().met {
			continue
		}
		want := oracle(m)
		met[want.met]++
		if got := proven(t, m); !got.matches(want) {
			t.Errorf("seed %d: branch and bound found %+v, want %+v", seed, got, want)
		}
		at, optimal := m.solve(t.Context())
		if got, ok := evaluate(m, at); !ok || !optimal || !got.matches(want) {
			t.Errorf("seed %d: the whole search found %+v (allowed %v, optimal %v), want %+v", seed, got, ok, optimal, want)
		}
	}
	if len(met) < 2 {
		t.Errorf("the cases are all alike in meeting the watermarks: %v", met)
	}
}

func TestAgainstExhaustiveSearch(t *testing.T) {
	t.Parallel()
	againstOracle(t, cases(20, 300), 9, exhaustive)
}

func TestAgainstGLPK(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("glpsol"); err != nil {
		t.Skip("needs glpsol, from the Debian package glpk-utils")
	}
	againstOracle(t, cases(10, 60), 12, func(m *model) outcome {
		if cost, ok := glpsol(t, program(m, m.strict)); ok {
			return outcome{true, cost}
		}
		cost, _ := glpsol(t, program(m, m.lenient))
		return outcome{false, cost}
	})
}

// program writes the model out in full, in CPLEX LP format. x_i_s says that
// folder i is on subcluster s, and n_i that it needs a new mount entry.
func program(m *model, g goal) string {
	var cost, rows, binaries strings.Builder
	fmt.Fprintf(&cost, "%+g peak0 %+g peak1\n", m.peakWeight(load), m.peakWeight(space))
	for i, f := range m.folders {
		fmt.Fprintf(&cost, "%+g n_%d\n", m.perEntry, i)
		one := ""
		for s := range m.subclusters {
			x := fmt.Sprintf("x_%d_%d", i, s)
			one += " + " + x
			fmt.Fprintln(&binaries, x)
			if s != f.home {
				fmt.Fprintf(&cost, "%+g %s\n", m.perByte*float64(f.bytes), x)
			}
			switch {
			case s != f.home && f.pinned:
				fmt.Fprintf(&rows, "%s = 0\n", x)
			case f.parent != none:
				fmt.Fprintf(&rows, "%s - x_%d_%d - n_%d <= 0\n", x, f.parent, s, i)
			case s != f.home && !f.mount:
				fmt.Fprintf(&rows, "%s - n_%d <= 0\n", x, i)
			}
		}
		fmt.Fprintf(&rows, "%s = 1\n", one)
	}
	for s := range m.subclusters {
		for r := range resources {
			use := fmt.Sprintf("use_%d_%d", s, r)
			for i, f := range m.folders {
				if !f.pinned {
					fmt.Fprintf(&rows, "%+g x_%d_%d\n", -m.demand(i, s)[r], i, s)
				}
			}
			fmt.Fprintf(&rows, "+ %s = %.12f\n%[1]s <= %[3]g\n", use, m.fixed[s][r], g.ceiling[s][r])
			if r != intake {
				fmt.Fprintf(&rows, "%s - peak%d <= 0\n%[1]s - over_%[1]s <= 1\n", use, r)
				fmt.Fprintf(&cost, "%+g over_%s\n", g.price, use)
			}
		}
	}
	return fmt.Sprintf("Minimize\n%sSubject To\n%sBinary\n%sEnd\n", &cost, &rows, &binaries)
}

// glpsol returns the least cost of a program, or false if it has no solution.
func glpsol(t *testing.T, program string) (cost float64, ok bool) {
	t.Helper()
	solution := filepath.Join(t.TempDir(), "solution")
	cmd := exec.CommandContext(t.Context(), "glpsol", "--lp", "/dev/stdin", "--write", solution)
	cmd.Stdin = strings.NewReader(program)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("glpsol: %v\n%s", err, out)
	}
	text := string(must(os.ReadFile(solution)))
	for line := range strings.Lines(text) {
		// s mip ROWS COLUMNS STATUS COST, where o is optimal and n is none.
		if f := strings.Fields(line); len(f) == 6 && f[0] == "s" && (f[4] == "o" || f[4] == "n") {
			return must(strconv.ParseFloat(f[5], 64)), f[4] == "o"
		}
	}
	t.Fatalf("glpsol came to no conclusion:\n%s", text)
	return 0, false
}
