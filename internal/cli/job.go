package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/shipping"
	"github.com/fallow/fallow/internal/size"
)

func (a *app) jobCommand() *cobra.Command {
	wait := command("wait ID", "Follow a job, and exit with its result", "fallow job wait job-12",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error { return a.follow(ctx, c, args[0]) }))
	cancel := command("cancel ID...", "Stop jobs; they leave no output", "fallow job cancel job-12",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			return each(args, func(id string) error { return c.Cancel(ctx, id) })
		}))
	ls := command("ls", "List your jobs, or everyone's for an admin", "fallow job ls", a.withClient(a.listJobs))
	show := command("show ID", "Show a job's stages and attempts", "fallow job show job-12 --json", a.withClient(a.showJob))
	return group("job", "Run and watch jobs", a.runCommand(), a.streamingCommand(), a.jobScheduleCommand(),
		wait, a.listing(ls), a.listing(show), a.whyCommand(), a.logsCommand(), cancel)
}

func (a *app) runCommand() *cobra.Command {
	var detach bool
	var format string
	var opts client.SubmitOptions
	params := parameters{}
	cmd := command("run FILE", "Submit a job, print its id, follow it, and exit with its result", "fallow job run examples/wordcount.yaml\nfallow job run nightly.yaml --queue etl --priority 5\nfallow job run report.sql --param day=2030-01-31",
		func(ctx context.Context, args []string) error {
			text, err := a.readSpec(ctx, args[0])
			if err != nil {
				return err
			}
			// The server checks it too, but a typo should not need a cluster.
			job, err := spec.Parse(args[0], text)
			if err != nil {
				return err
			}
			if job.Script != nil {
				if _, err := job.Statements(params.constants()); err != nil {
					return err
				}
				opts.Parameters = params.values()
			} else if len(params) > 0 {
				return usagef("--param is for .sql files")
			}
			if opts.Files, err = localFiles(job); err != nil {
				return err
			}
			return a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
				id, err := c.SubmitWith(ctx, args[0], text, opts)
				if err != nil {
					return err
				}
				if fmt.Fprintln(a.stdout, id); job.Schedule != nil {
					return a.announceSchedule(ctx, c, id, job.Zone)
				} else if detach {
					return nil
				} else if job.Script == nil {
					return a.follow(ctx, c, id)
				}
				ended, err := a.await(ctx, c, id)
				if err != nil {
					return err
				}
				fmt.Fprintf(a.stderr, "%s succeeded in %s\n", id, took(ended.Submitted, ended.Finished))
				return a.printAnswers(ctx, c, id, format)
			})(ctx, nil)
		})
	cmd.Flags().BoolVarP(&detach, "detach", "d", false, "only print the job's id")
	cmd.Flags().StringVar(&opts.Queue, "queue", "", "run in the queue of this `name`, whatever the spec says")
	priorityFlag(cmd, &opts.Priority)
	params.flag(cmd)
	formatFlag(cmd, &format)
	return cmd
}

func priorityFlag(cmd *cobra.Command, priority **int) {
	cmd.Flags().Func("priority", "run at this `priority` within the queue, whatever the spec says; higher goes first", func(s string) error {
		p, err := strconv.Atoi(s)
		if *priority = &p; err != nil || p < -spec.MaxPriority || p > spec.MaxPriority {
			return fmt.Errorf("not a whole number from %d to %d", -spec.MaxPriority, spec.MaxPriority)
		}
		return nil
	})
}

// localFiles finds those of a job's files that are on this machine, beside its spec.
func localFiles(job *spec.Job) (map[string]string, error) {
	files := map[string]string{}
	for _, f := range job.Files {
		if !f.Local {
			continue
		}
		if files[f.Name] = f.Path; !filepath.IsAbs(f.Path) {
			files[f.Name] = filepath.Join(filepath.Dir(job.File), f.Path)
		}
		if _, err := os.Stat(files[f.Name]); err != nil {
			return nil, job.Errorf(f.Line, "files: %w; for a file in the cluster, write %s/PATH", err, shipping.InCluster)
		}
	}
	return files, nil
}

// await shows a job's progress until it ends, and returns it if it has succeeded.
func (a *app) await(ctx context.Context, c *client.Client, id string) (*client.Job, error) {
	p := newProgress(a.stderr)
	job, err := c.Wait(ctx, id, p.show)
	p.clear()
	switch {
	case ctx.Err() != nil:
		return nil, fmt.Errorf("stopped following %s, which goes on; see `fallow job wait %[1]s` and `fallow job cancel %[1]s`", id)
	case err != nil:
		return nil, err
	case job.State == client.Cancelled:
		return nil, fmt.Errorf("%s was cancelled", job.ID)
	case job.State != client.Succeeded:
		return nil, fmt.Errorf("%s failed: %s\nSee `fallow job logs %[1]s`", job.ID, job.Error)
	}
	return job, nil
}

func (a *app) follow(ctx context.Context, c *client.Client, id string) error {
	job, err := a.await(ctx, c, id)
	if err != nil {
		return err
	}
	var outputs []string
	for _, s := range job.Stages {
		if s.Output != "" {
			outputs = append(outputs, s.Output)
		}
	}
	where := "; what it printed is in `fallow job logs " + job.ID + "`"
	if len(outputs) > 0 {
		where = "; its output is in " + printable(some(outputs, 5), "")
	}
	fmt.Fprintf(a.stderr, "%s succeeded in %s%s\n", job.ID, took(job.Submitted, job.Finished), where)
	return nil
}

// tolerate only warns of a list that is incomplete.
func (a *app) tolerate(err error) error {
	if !errors.Is(err, client.ErrIncomplete) {
		return err
	}
	fmt.Fprintf(a.stderr, "warning: %v\n", err)
	return nil
}

func (a *app) listJobs(ctx context.Context, c *client.Client, _ []string) error {
	jobs, err := c.Jobs(ctx)
	if err := a.tolerate(err); err != nil {
		return err
	}
	return printList(a, jobs, "ID NAME OWNER STATE TASKS SUBMITTED TOOK QUEUE", func(j *client.Job) []any {
		var done, tasks int
		for _, s := range j.Stages {
			done, tasks = done+s.Succeeded, tasks+s.Tasks
		}
		return []any{j.ID, j.Name, j.Owner, j.State, fmt.Sprintf("%d/%d", done, tasks), clock(j.Submitted), took(j.Started, j.Finished), j.Queue}
	})
}

func (a *app) showJob(ctx context.Context, c *client.Client, args []string) error {
	job, err := c.Job(ctx, args[0])
	if err != nil {
		return err
	}
	attempts, err := c.Attempts(ctx, job.ID)
	if err != nil {
		return err
	}
	whole := struct {
		*client.Job
		Attempts []client.Attempt `json:"attempts"`
	}{job, append([]client.Attempt{}, attempts...)}
	return a.print(whole, func() {
		fields(a.stdout, "Job", job.ID, "Name", job.Name, "Owner", job.Owner, "Queue", job.Queue, "Priority", job.Priority,
			"State", job.State, "Submitted", clock(job.Submitted), "Took", took(job.Started, job.Finished),
			"Schedule", job.Schedule, "Slot", clock(job.Slot), "Deadline", clock(job.Deadline), "Start", startOf(job),
			"Length", job.Length, "Classes", strings.Join(job.Classes, ", "), "Waiting", job.Waiting)
		if job.Error != "" {
			fmt.Fprintf(a.stdout, "\n%s\n", printable(job.Error, "\n\t"))
		}
		fmt.Fprintln(a.stdout)
		table(a.stdout, job.Stages, "STAGE TASKS RUNNING SUCCEEDED FAILED EVICTED OUTPUT", func(s client.Stage) []any {
			return []any{s.Name, s.Tasks, s.Running, s.Succeeded, s.Failed, s.Evicted, s.Output}
		})
		fmt.Fprintln(a.stdout)
		if counts := countsOf(job); len(counts) > 0 {
			table(a.stdout, counts, "STAGE COUNTER VALUE", func(cells []any) []any { return cells })
			fmt.Fprintln(a.stdout)
		}
		table(a.stdout, attempts, attemptHeader, attemptCells)
	})
}

func countsOf(job *client.Job) (rows [][]any) {
	for _, s := range job.Stages {
		for _, name := range slices.Sorted(maps.Keys(s.Counters)) {
			rows = append(rows, []any{s.Name, name, s.Counters[name]})
		}
	}
	return rows
}

const attemptHeader = "ATTEMPT STAGE TASK NODE STATE TOOK IN OUT NOTE"

func attemptCells(t client.Attempt) []any {
	note, _, _ := strings.Cut(cmp.Or(t.Notice, t.Error, t.Note), "; its standard error")
	if t.Speculative {
		note = strings.TrimSuffix("speculative; "+note, "; ")
	}
	return []any{t.Number, t.Stage, t.Task, t.Node, t.State, took(t.Started, t.Finished), size.Format(t.BytesIn), size.Format(t.BytesOut), note}
}

func (a *app) logsCommand() *cobra.Command {
	var number int
	var stage string
	cmd := command("logs ID", "Print what a job's attempts have logged", "fallow job logs job-12\nfallow job logs job-12 --attempt 3",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			if number != 0 {
				text, err := c.Log(ctx, args[0], number)
				fmt.Fprintf(a.stdout, "%s", text)
				return err
			}
			job, err := c.Job(ctx, args[0])
			if err != nil {
				return err
			}
			if stage != "" && !slices.ContainsFunc(job.Stages, func(s client.Stage) bool { return s.Name == stage }) {
				return fmt.Errorf("%s has no stage %q; see `fallow job show %[1]s`", job.ID, stage)
			}
			attempts, err := c.Attempts(ctx, args[0])
			for _, t := range attempts {
				if t.LogBytes == 0 || stage != "" && t.Stage != stage {
					continue
				}
				text, err := c.Log(ctx, args[0], t.Number)
				if err != nil {
					return err
				}
				fmt.Fprintf(a.stdout, "==> attempt %d: task %d of %s on %s, %s <==\n%s\n",
					t.Number, t.Task, t.Stage, t.Node, t.State, printable(string(bytes.TrimSuffix(text, []byte("\n"))), "\n\t"))
			}
			return err
		}))
	cmd.Flags().IntVar(&number, "attempt", 0, "print only this attempt's log, byte for byte")
	cmd.Flags().StringVar(&stage, "stage", "", "print only this stage's logs")
	cmd.MarkFlagsMutuallyExclusive("attempt", "stage")
	return cmd
}
