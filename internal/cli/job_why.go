package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/wire"
)

type explanation struct {
	ID       string      `json:"id"`
	State    string      `json:"state"`
	Error    string      `json:"error,omitempty"`
	Queue    string      `json:"queue"`
	Priority int32       `json:"priority"`
	WaitsFor string      `json:"waits_for"`
	Summary  string      `json:"summary"`
	Stages   []stageWait `json:"stages"`

	Wants     sizeCell    `json:"wants,omitzero"`
	JobsAhead uint32      `json:"jobs_ahead"`
	RuledOut  []rejection `json:"ruled_out"`
	OpenNodes uint32      `json:"open_nodes"`
}

type stageWait struct {
	Name    string   `json:"name"`
	Running uint32   `json:"running"`
	Waiting uint32   `json:"waiting"`
	After   []string `json:"after,omitempty"`
}

type rejection struct {
	Rule  string `json:"rule"`
	Nodes uint32 `json:"nodes"`
}

func (a *app) whyCommand() *cobra.Command {
	return a.listing(command("why ID", "Say what a job waits for, and how many nodes each rule ruled out", "fallow job why job-12",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			why, err := o.jobs.Why(ctx, &wire.JobRef{Id: wire.Text(args[0])})
			if err != nil {
				return err
			}
			job := why.Job
			e := explanation{
				ID: job.Id, State: job.State, Error: job.Error, Queue: job.Queue, Priority: job.Priority, WaitsFor: why.Cause, Summary: why.Summary,
				Stages: []stageWait{}, Wants: sizeCellOf(why.Wants), JobsAhead: why.JobsAhead, RuledOut: []rejection{}, OpenNodes: why.OpenNodes,
			}
			for _, s := range why.Stages {
				e.Stages = append(e.Stages, stageWait{s.Name, s.Running, s.Waiting, s.After})
			}
			for _, r := range why.RuledOut {
				e.RuledOut = append(e.RuledOut, rejection{r.Rule, r.Nodes})
			}
			return a.print(e, func() { a.printExplanation(e) })
		})))
}

func (a *app) printExplanation(e explanation) {
	fields(a.stdout, "Job", e.ID, "Queue", e.Queue, "Priority", e.Priority, "State", e.State, "Why", e.Summary)
	if e.Error != "" {
		fmt.Fprintf(a.stdout, "\n%s\n", printable(e.Error, "\n\t"))
	}
	if len(e.Stages) > 0 {
		fmt.Fprintln(a.stdout)
		table(a.stdout, e.Stages, "STAGE RUNNING WAITING FOR", func(s stageWait) []any {
			what := "-"
			if len(s.After) > 0 {
				what = "the end of " + some(s.After, 5)
			} else if s.Waiting > 0 {
				what = "containers"
			}
			return []any{s.Name, s.Running, s.Waiting, what}
		})
	}
	if e.OpenNodes > 0 {
		e.RuledOut = append(e.RuledOut, rejection{"with room, and not ruled out", e.OpenNodes})
	}
	if len(e.RuledOut) > 0 {
		fmt.Fprintln(a.stdout)
		table(a.stdout, e.RuledOut, "NODES RULE", func(r rejection) []any { return []any{r.Nodes, r.Rule} })
	}
}
