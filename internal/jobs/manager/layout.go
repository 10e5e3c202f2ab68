package manager

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/jobs/dag"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// edgeReplicas is fewer than a file has by default: an edge's data is short-lived.
const edgeReplicas = 2

// A layout says where a job's data lies on its way from stage to stage.
//
// Each edge, and each stage's output, has a folder in the job's home. An attempt
// writes a file of its own there. Committing it moves that to parts/part-TASK,
// and the job's end moves an output's parts folder into place.
type layout struct {
	files  Files
	number uint64
	owner  auth.Identity
	spec   *spec.Job
	tasks  []int // by stage
}

func newLayout(files Files, number uint64, job *spec.Job, rec *record.Job) *layout {
	l := &layout{files: files, number: number, spec: job}
	l.owner = auth.Identity{Role: auth.Job, Job: number, Name: rec.Owner, Groups: rec.Groups, Admin: rec.Admin}
	for _, s := range rec.Stages {
		l.tasks = append(l.tasks, int(s.Tasks))
	}
	return l
}

// A sink is a folder to which a stage's standard output goes.
type sink struct {
	dir         string
	destination string // for an output
	replicas    int    // 0 for the default
	partitions  int    // for a shuffle
}

func (s sink) attempt(n uint32) string { return fmt.Sprintf("%s/attempt-%d", s.dir, n) }
func (s sink) parts() string           { return s.dir + "/parts" }
func (s sink) part(task int) string    { return fmt.Sprintf("%s/part-%05d", s.parts(), task) }

func (l *layout) output(stage int) sink {
	return sink{dir: fmt.Sprintf("%s/%d-output", l.files.Home(l.number), stage), destination: l.spec.Stages[stage].Output}
}

func (l *layout) edge(from, to int) sink {
	s := sink{dir: fmt.Sprintf("%s/%d-to-%d", l.files.Home(l.number), from, to), replicas: edgeReplicas}
	if l.spec.Stages[to].Edge == spec.Shuffle {
		s.partitions = l.tasks[to]
	}
	return s
}

func (l *layout) sinks(stage int) []sink {
	var sinks []sink
	if out := l.output(stage); out.destination != "" {
		sinks = append(sinks, out)
	}
	for to, s := range l.spec.Stages {
		if slices.Contains(s.From, stage) {
			sinks = append(sinks, l.edge(stage, to))
		}
	}
	return sinks
}

func (l *layout) prepare(tx *journal.Tx) error {
	err := l.files.MakeHome(tx, l.owner, l.number)
	for stage := range l.tasks {
		for _, s := range l.sinks(stage) {
			err = errors.Join(err, l.files.MakeFolder(tx, l.owner, s.dir, s.destination), l.files.MakeFolder(tx, l.owner, s.parts(), ""))
		}
	}
	return err
}

// commit makes an attempt's files its task's.
func (l *layout) commit(tx *journal.Tx, t dag.Task, attempt uint32) error {
	for _, s := range l.sinks(t.Stage) {
		if err := l.files.Move(tx, l.owner, s.attempt(attempt), s.part(t.Index), false); err != nil {
			return fmt.Errorf("commit %s: %w", s.attempt(attempt), err)
		}
	}
	return nil
}

// publish moves every output into place.
func (l *layout) publish(tx *journal.Tx) error {
	for i, s := range l.spec.Stages {
		if s.Output == "" {
			continue
		}
		if err := l.files.Move(tx, l.owner, l.output(i).parts(), s.Output, s.Overwrite); err != nil {
			return fmt.Errorf("stage %q: output %s: %w", s.Name, s.Output, explainOutput(err))
		}
	}
	return nil
}

// describe tells an agent all about an attempt but its credential.
func (l *layout) describe(t dag.Task, attempt uint32, split *record.Split) *wire.Task {
	s := l.spec.Stages[t.Stage]
	task := &wire.Task{
		Job: idOf(l.number), JobNumber: l.number, Stage: s.Name, Index: uint32(t.Index), Attempt: attempt, Command: s.Run,
		Resources: wireResources(s.Resources), Timeout: int64(s.Timeout),
	}
	env := map[string]string{"FALLOW_TASKS": fmt.Sprint(l.tasks[t.Stage])}
	maps.Copy(env, l.spec.Env)
	maps.Copy(env, s.Env)
	for _, name := range slices.Sorted(maps.Keys(env)) {
		task.Env = append(task.Env, name+"="+env[name])
	}

	for _, p := range split.Pieces {
		task.Pieces = append(task.Pieces, &wire.Piece{Path: p.Path, File: p.File, Offset: p.Offset, Length: p.Length, FileSize: p.FileSize})
	}
	var incoming []string
	for _, from := range s.From {
		edge := l.edge(from, t.Stage)
		if s.Edge == spec.OneToOne {
			incoming = append(incoming, edge.part(t.Index))
			continue
		}
		for producer := range l.tasks[from] {
			incoming = append(incoming, edge.part(producer))
		}
	}
	switch {
	case s.Edge == spec.Shuffle:
		task.Shuffled = incoming
	case len(s.Inputs) > 0:
		task.Broadcast = incoming
	default:
		task.Whole = incoming
	}

	for _, s := range l.sinks(t.Stage) {
		task.Sinks = append(task.Sinks, &wire.Sink{Path: s.attempt(attempt), Replicas: uint32(s.replicas), Partitions: uint32(s.partitions)})
	}
	return task
}
