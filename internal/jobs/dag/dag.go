// Package dag decides which of a job's tasks may run next. It is a state machine
// with no clock and no I/O, and is rebuilt by telling it of past attempts.
package dag

import (
	"maps"
	"slices"

	"github.com/fallow/fallow/internal/tenancy"
)

// A Stage is a set of tasks that may start once its predecessors have finished.
type Stage struct {
	Tasks     int
	Needs     []int // earlier stages
	Retries   int   // for each task
	Resources tenancy.Resources
	// An Open stage's Tasks is only an estimate. It has those given to Add, and
	// is not finished before Close.
	Open bool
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
	tasks    map[int]*task
	undone   int
	queue    []int // the tasks to hand out, some of which may have succeeded since
	retrying int   // how many at its front are retries
}

type task struct {
	state    state
	failures int
}

type state int

const (
	queued state = iota
	out
	done
)

// New returns the graph of stages, none of whose tasks has run.
func New(stages []Stage) *Graph {
	g := new(Graph)
	for i, s := range stages {
		g.stages = append(g.stages, stage{Stage: s, tasks: map[int]*task{}})
		for index := 0; index < s.Tasks && !s.Open; index++ {
			g.Add(Task{i, index})
		}
	}
	return g
}

// Add gives an open stage another task.
func (g *Graph) Add(t Task) {
	s := &g.stages[t.Stage]
	s.tasks[t.Index], s.queue = new(task), append(s.queue, t.Index)
	s.undone++
}

// Close says that a stage has all of its tasks.
func (g *Graph) Close(stage int) { g.stages[stage].Open = false }

// Has reports whether there is such a task.
func (g *Graph) Has(t Task) bool { return g.stages[t.Stage].tasks[t.Index] != nil }

// Tasks returns the indexes of a stage's tasks, in order.
func (g *Graph) Tasks(stage int) []int { return slices.Sorted(maps.Keys(g.stages[stage].tasks)) }

// Next hands out a task that may run now, retries first. It is not handed out
// again unless Failed, Interrupted or Lost is called for it.
func (g *Graph) Next() (Task, bool) {
	for i := range g.stages {
		for s := &g.stages[i]; len(s.queue) > 0 && g.Ready(i); {
			index := s.queue[0]
			s.queue, s.retrying = s.queue[1:], max(s.retrying-1, 0)
			if t := s.tasks[index]; t.state == queued {
				t.state = out
				return Task{i, index}, true
			}
		}
	}
	return Task{}, false
}

// Ready reports whether all that a stage needs has finished.
func (g *Graph) Ready(stage int) bool {
	return !slices.ContainsFunc(g.stages[stage].Needs, func(need int) bool { return !g.Finished(need) })
}

// Finished reports whether all of a stage's tasks have succeeded.
func (g *Graph) Finished(stage int) bool { return !g.stages[stage].Open && g.stages[stage].undone == 0 }

// Succeeded records that t's output is committed.
func (g *Graph) Succeeded(t Task) {
	if s := &g.stages[t.Stage]; s.tasks[t.Index].state != done {
		s.tasks[t.Index].state = done
		s.undone--
	}
}

// Lost records that the output of t, which had succeeded, is gone. Until it has run
// again, no task that needs it is handed out.
func (g *Graph) Lost(t Task) {
	if s := &g.stages[t.Stage]; s.tasks[t.Index].state == done {
		s.tasks[t.Index].state = out
		s.undone++
		g.Interrupted(t)
	}
}

// Failed spends one of t's retries. It returns how often t has failed, and
// whether it may run again; if not, the job has failed.
func (g *Graph) Failed(t Task) (failures int, retry bool) {
	s := &g.stages[t.Stage]
	s.tasks[t.Index].failures++
	failures = s.tasks[t.Index].failures
	if retry = failures <= s.Retries; retry {
		g.Interrupted(t)
	}
	return failures, retry
}

// Interrupted records that t's attempt ended through no fault of its own.
func (g *Graph) Interrupted(t Task) {
	// A task that has not been handed out is being replayed, and is still to come.
	if s := &g.stages[t.Stage]; s.tasks[t.Index].state == out {
		s.tasks[t.Index].state = queued
		s.queue = slices.Insert(s.queue, s.retrying, t.Index)
		s.retrying++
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
