// Package dag decides which of a job's tasks may run next. It is a state machine
// with no clock and no I/O, and is rebuilt by telling it of past attempts.
package dag

import (
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

// A Stage is a set of tasks that may start once its predecessors have finished.
type Stage struct {
	Tasks     int
	Needs     []int // earlier stages
	Retries   int   // for each task
	Resources tenancy.Resources
}

// A Task is one of a stage's units of work.
type Task struct {
	Stage, Index int
}

// A Graph is the progress of one job.
type Graph struct {
	stages []stage
}

type stage struct {
	Stage
	done     map[int]bool
	failures map[int]int
	fresh    int   // the least task that Next has yet to consider
	again    []int // tasks whose attempt came to nothing
}

// New returns the graph of stages, none of whose tasks has run.
func New(stages []Stage) *Graph {
	g := new(Graph)
	for _, s := range stages {
		g.stages = append(g.stages, stage{Stage: s, done: map[int]bool{}, failures: map[int]int{}})
	}
	return g
}

// Next hands out a task that may run now, retries first. It is not handed out
// again unless Failed or Interrupted is called for it.
func (g *Graph) Next() (Task, bool) {
	for i := range g.stages {
		s := &g.stages[i]
		if len(s.again) > 0 {
			t := Task{i, s.again[0]}
			s.again = s.again[1:]
			return t, true
		}
		for s.done[s.fresh] {
			s.fresh++
		}
		if s.fresh < s.Tasks && !slices.ContainsFunc(s.Needs, g.unfinished) {
			s.fresh++
			return Task{i, s.fresh - 1}, true
		}
	}
	return Task{}, false
}

func (g *Graph) unfinished(stage int) bool { return len(g.stages[stage].done) < g.stages[stage].Tasks }

// Succeeded records that t's output is committed.
func (g *Graph) Succeeded(t Task) { g.stages[t.Stage].done[t.Index] = true }

// Failed spends one of t's retries. It returns how often t has failed, and
// whether it may run again; if not, the job has failed.
func (g *Graph) Failed(t Task) (failures int, retry bool) {
	s := &g.stages[t.Stage]
	s.failures[t.Index]++
	if retry = s.failures[t.Index] <= s.Retries; retry {
		g.Interrupted(t)
	}
	return s.failures[t.Index], retry
}

// Interrupted records that t's attempt ended through no fault of its own.
func (g *Graph) Interrupted(t Task) {
	// A task that has not been handed out is being replayed, and is still to come.
	if s := &g.stages[t.Stage]; t.Index < s.fresh {
		s.again = append(s.again, t.Index)
	}
}

// Peak estimates the most that the job can use at once: that of its widest
// level, in a breadth-first pass.
func (g *Graph) Peak() tenancy.Resources {
	var peak tenancy.Resources
	depths := make([]int, len(g.stages))
	levels := make([]tenancy.Resources, len(g.stages))
	for i, s := range g.stages {
		for _, need := range s.Needs {
			depths[i] = max(depths[i], depths[need]+1)
		}
		level := &levels[depths[i]]
		level.MilliCores += int64(s.Tasks) * s.Resources.MilliCores
		level.Memory += int64(s.Tasks) * s.Resources.Memory
		peak = tenancy.Resources{MilliCores: max(peak.MilliCores, level.MilliCores), Memory: max(peak.Memory, level.Memory)}
	}
	return peak
}
