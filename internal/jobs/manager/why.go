package manager

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// What a job waits for, besides the scheduler's causes.
const (
	forStages  = "stages" // its running tasks, which later stages need
	forTasks   = "tasks"  // its running tasks, which are its last
	forStart   = "start"  // the time that was chosen for its deadline
	forOutput  = "output" // other subclusters, or a move, to let its output appear
	forNothing = "nothing"
)

// meanings put the scheduler's causes in words where it has no detail.
var meanings = map[scheduler.Cause]string{
	scheduler.ForRoom:      "no node has room",
	scheduler.ForSaferRoom: "there is room, but only where the tenant is likely to want it back too soon",
}

// Why implements wire.JobsServer.
func (m *Manager) Why(ctx context.Context, req *wire.JobRef) (*wire.Explanation, error) {
	why := new(wire.Explanation)
	var job *record.Job
	var parsed *spec.Job
	err := m.view(ctx, req.Id, func(v *journal.View, number uint64, j *record.Job) (err error) {
		if job, why.Job = j, describeJob(number, j); !ended(job) {
			parsed, _, err = specOf(v, number, job)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if ended(job) {
		why.Cause, why.Summary = forNothing, "it has ended, and waits for nothing"
		return why, nil
	}
	if why.Job.Timing.GetStart() != 0 {
		why.Cause, why.Summary = forStart, why.Job.Waiting
		return why, nil
	}
	if why.Summary = m.publishing(why.Job.Id); why.Summary != "" {
		why.Cause = forOutput
		return why, nil
	}
	why.Stages = unfinishedStages(parsed, job)

	switch e := m.Scheduler.Explain(why.Job.Id); {
	case e.Waiting > 0:
		m.explainWait(why, e)
	case slices.ContainsFunc(why.Stages, func(s *wire.StageWait) bool { return len(s.After) > 0 }):
		why.Cause, why.Summary = forStages, "no task waits for a container; later stages wait for earlier ones to finish"
	default:
		why.Cause, why.Summary = forTasks, "no task waits for a container; the job ends when its last tasks do"
	}
	return why, nil
}

func unfinishedStages(parsed *spec.Job, job *record.Job) (stages []*wire.StageWait) {
	for i, s := range job.Stages {
		if s.Succeeded == s.Tasks {
			continue
		}
		wait := &wire.StageWait{Name: s.Name, Running: s.Running, Waiting: s.Tasks - min(s.Succeeded+s.Running, s.Tasks)}
		for _, need := range parsed.Stages[i].Needs() {
			if earlier := job.Stages[need]; earlier.Succeeded < earlier.Tasks {
				wait.After = append(wait.After, earlier.Name)
			}
		}
		stages = append(stages, wait)
	}
	return stages
}

func (m *Manager) explainWait(why *wire.Explanation, e scheduler.Explanation) {
	who := fmt.Sprintf("%d tasks wait, the first", e.Waiting)
	if e.Waiting == 1 {
		who = "1 task waits"
	}
	why.Summary = fmt.Sprintf("%s for %v: %s", who, scheduler.Amount{Resources: e.Wants}, cmp.Or(e.Detail, meanings[e.Cause]))
	why.Cause, why.Wants, why.JobsAhead, why.OpenNodes = string(e.Cause), wireResources(e.Wants), uint32(e.Ahead), uint32(e.Open)

	// The scheduler hears only of live nodes.
	if away := slices.DeleteFunc(m.Nodes.Nodes(), func(n inventory.Node) bool { return n.State == inventory.Live }); len(away) > 0 {
		why.RuledOut = append(why.RuledOut, &wire.Rejection{Rule: "silent or dead", Nodes: uint32(len(away))})
	}
	for _, r := range e.RuledOut {
		why.RuledOut = append(why.RuledOut, &wire.Rejection{Rule: r.Rule, Nodes: uint32(r.Nodes)})
	}
}
