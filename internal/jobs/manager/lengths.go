package manager

import (
	"time"

	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
)

// lengths estimates how long each of a job's tasks will hold its container.
type lengths struct {
	stages  []stageLength
	atLeast map[dag.Task]time.Duration // how long it has run before being evicted
}

type stageLength struct {
	spec.Stage
	lastRun   time.Duration // the mean then, or zero
	succeeded int
	held      time.Duration // by those
	told      time.Duration // the estimate that waiting requests have
}

func newLengths(stages []spec.Stage, last *record.LastRun) *lengths {
	l := &lengths{atLeast: map[dag.Task]time.Duration{}}
	for _, s := range stages {
		mean := time.Duration(last.Stages[s.Name])
		l.stages = append(l.stages, stageLength{Stage: s, lastRun: mean, told: mean})
	}
	return l
}

// note learns from an attempt that has ended.
func (l *lengths) note(t dag.Task, a *record.Attempt) {
	held := time.Duration(max(a.Finished-a.Started, 1))
	switch s := &l.stages[t.Stage]; a.State {
	case record.Attempt_SUCCEEDED:
		s.succeeded, s.held = s.succeeded+1, s.held+held
		delete(l.atLeast, t)
	case record.Attempt_EVICTED:
		l.atLeast[t] = max(l.atLeast[t], held)
	}
}

func (s *stageLength) mean() time.Duration {
	if s.succeeded == 0 {
		return s.lastRun
	}
	return s.held / time.Duration(s.succeeded)
}

func (s *stageLength) capped(d time.Duration) time.Duration {
	if s.Timeout > 0 {
		return min(d, s.Timeout)
	}
	return d
}

// of returns the estimate for t, or zero if there is none, and the group of
// requests that shares it. A task that has been evicted has its own.
func (l *lengths) of(t dag.Task) (length time.Duration, group string) {
	s := &l.stages[t.Stage]
	if ran, ok := l.atLeast[t]; ok {
		return s.capped(max(s.mean(), ran)), ""
	}
	return s.capped(s.mean()), s.Name
}

// revise returns a stage's estimate if that has moved by a quarter since it was
// last returned. All of a stage's tasks ask at once, before any has succeeded.
func (l *lengths) revise(stage int) (length time.Duration, group string, moved bool) {
	s := &l.stages[stage]
	if moved = (s.mean() - s.told).Abs() > s.told/4; moved {
		s.told = s.mean()
	}
	return s.capped(s.mean()), s.Name, moved
}

// means returns each stage's estimate, for the next run.
func (l *lengths) means() map[string]int64 {
	means := map[string]int64{}
	for _, s := range l.stages {
		means[s.Name] = int64(s.mean())
	}
	return means
}

// coreSeconds is the work of the attempts that have succeeded.
func (l *lengths) coreSeconds() (sum float64) {
	for _, s := range l.stages {
		sum += s.held.Seconds() * float64(s.Resources.MilliCores) / 1000
	}
	return sum
}
