package client

import (
	"context"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/sqlvalue"
	"github.com/fallow/fallow/internal/wire"
)

// A State is how far a job or an attempt has come.
type State string

// The states. Only a job is Queued, and only an attempt Evicted.
const (
	Queued    State = "queued"
	Running   State = "running"
	Succeeded State = "succeeded"
	Failed    State = "failed"
	Cancelled State = "cancelled"
	Evicted   State = "evicted"
)

// Ended reports whether the state is final.
func (s State) Ended() bool { return s != Queued && s != Running }

// A Job is a submitted job at one moment.
type Job struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"`
	Owner     string    `json:"owner"`
	State     State     `json:"state"`
	Error     string    `json:"error,omitempty"`
	Submitted time.Time `json:"submitted"`
	Started   time.Time `json:"started,omitzero"`
	Finished  time.Time `json:"finished,omitzero"`
	Queue     string    `json:"queue"`
	Priority  int       `json:"priority"`
	Stages    []Stage   `json:"stages"`
	Timing

	// Until the job ends, these say how the scheduler sees it: short, medium or
	// long; the tenant classes that it prefers; and what its tasks wait for.
	Length  string   `json:"length,omitempty"`
	Classes []string `json:"classes,omitempty"`
	Waiting string   `json:"waiting,omitempty"`
}

// A Stage is the progress of one stage of a job.
type Stage struct {
	Name      string `json:"name"`
	Output    string `json:"output,omitempty"`
	Tasks     int    `json:"tasks"`
	Running   int    `json:"running"`
	Succeeded int    `json:"succeeded"`
	Failed    int    `json:"failed"`  // attempts
	Evicted   int    `json:"evicted"` // attempts

	// A stage that streams its input has InputBytes, of which attempts that have
	// succeeded have consumed StreamedBytes. Until that is all, Tasks is an estimate.
	InputBytes    int64 `json:"input_bytes,omitempty"`
	StreamedBytes int64 `json:"streamed_bytes,omitempty"`
	// Counters are the sums of what those attempts have counted. Jobs leaves them out.
	Counters Counters `json:"counters,omitempty"`
}

// Counters are counts by name. A counter in a group is named GROUP.NAME.
type Counters map[string]int64

// An Attempt is one run of a task.
type Attempt struct {
	Number     int       `json:"number"` // from 1, within its job
	Stage      string    `json:"stage"`
	Task       int       `json:"task"`
	Node       string    `json:"node"`
	State      State     `json:"state"`
	Error      string    `json:"error,omitempty"`
	ExitStatus int       `json:"exit_status,omitempty"`
	Started    time.Time `json:"started"`
	Finished   time.Time `json:"finished,omitzero"`
	BytesIn    int64     `json:"bytes_in"`
	BytesOut   int64     `json:"bytes_out"`
	LogBytes   int64     `json:"log_bytes"`

	// Notice says, while the attempt runs, when and why it is to be preempted.
	Notice string `json:"notice,omitempty"`
	// Note says why it did not read a stream to its end, if it did not.
	Note string `json:"note,omitempty"`
	// Speculative is set if it was started beside a slow attempt at the same task.
	Speculative bool `json:"speculative,omitempty"`
}

// SubmitOptions add to or override what a job's spec says.
type SubmitOptions struct {
	Queue    string // if not empty
	Priority *int   // if not nil
	// Files are local files and folders to ship with the job, by the names that tasks
	// find them under. They must include the local ones of the spec's files.
	Files map[string]string
	// Parameters are those of a SQL script, as in [QueryOptions].
	Parameters map[string]any
}

func submitRequest(filename string, spec []byte, opts SubmitOptions) (req *wire.SubmitRequest, err error) {
	req = &wire.SubmitRequest{File: wire.Text(filename), Spec: spec, Queue: wire.Text(opts.Queue)}
	if opts.Priority != nil {
		req.Priority = new(int64(*opts.Priority))
	}
	req.Parameters, err = sqlvalue.Parameters(opts.Parameters)
	return req, err
}

// Submit checks a job's spec, queues the job and returns its id. Errors in the
// spec are reported with filename and their line. A spec that has a schedule is
// registered instead, and the id is that of its [Schedule]. If filename ends in
// .sql, the spec is a SQL script, whose rows [Client.Answers] returns.
func (c *Client) Submit(ctx context.Context, filename string, spec []byte) (id string, err error) {
	return c.SubmitWith(ctx, filename, spec, SubmitOptions{})
}

// SubmitWith is Submit with options.
func (c *Client) SubmitWith(ctx context.Context, filename string, spec []byte, opts SubmitOptions) (id string, err error) {
	req, err := submitRequest(filename, spec, opts)
	if err != nil {
		return "", err
	}
	var ref *wire.JobRef
	if len(opts.Files) > 0 {
		req.Shipped = c.stagingFolder()
		defer func() {
			// Once the server has taken the folder, it is no longer there.
			if !ref.GetLodged() {
				_ = c.RemoveAll(context.WithoutCancel(ctx), req.Shipped) // its owner can remove what is left
			}
		}()
		if err := c.ship(ctx, req.Shipped, opts.Files); err != nil {
			return "", err
		}
	}
	ref, err = c.jobs.Submit(ctx, req)
	return ref.GetId(), err
}

// Job describes a job.
func (c *Client) Job(ctx context.Context, id string) (*Job, error) {
	job, err := c.jobs.Get(ctx, &wire.GetJobRequest{Id: id})
	if err != nil {
		return nil, err
	}
	return jobOf(job), nil
}

// Wait returns a job once it has ended, whether or not it succeeded. Meanwhile
// it calls progress, unless that is nil, after changes and about once a second.
func (c *Client) Wait(ctx context.Context, id string, progress func(*Job)) (*Job, error) {
	for req := (&wire.GetJobRequest{Id: id}); ; {
		resp, err := c.jobs.Get(ctx, req)
		if err != nil {
			return nil, err
		}
		job := jobOf(resp)
		if job.State.Ended() {
			return job, nil
		}
		if req.Seen = resp.Version; progress != nil {
			progress(job)
		}
	}
}

// Jobs describes the user's jobs, or everyone's for an admin, oldest first. With
// [ErrIncomplete] it returns those of the subclusters that are up.
func (c *Client) Jobs(ctx context.Context) (jobs []*Job, err error) {
	var missing []string
	for req := new(wire.ListJobsRequest); ; {
		page, err := c.jobs.List(ctx, req)
		if err != nil {
			return nil, err
		}
		for _, job := range page.Jobs {
			jobs, req.After = append(jobs, jobOf(job)), job.Id
		}
		if missing = append(missing, page.Missing...); !page.More {
			slices.SortStableFunc(jobs, func(a, b *Job) int { return a.Submitted.Compare(b.Submitted) })
			return jobs, incomplete(missing)
		}
	}
}

func incomplete(missing []string) error {
	if len(missing) == 0 {
		return nil
	}
	slices.Sort(missing)
	return fmt.Errorf("%w: no answer from the subcluster %s", ErrIncomplete, strings.Join(slices.Compact(missing), ", nor from "))
}

// Attempts describes a job's attempts, in the order in which they started.
func (c *Client) Attempts(ctx context.Context, id string) (attempts []Attempt, err error) {
	for req := (&wire.AttemptsRequest{Id: id}); ; {
		page, err := c.jobs.Attempts(ctx, req)
		if err != nil {
			return nil, err
		}
		for _, a := range page.Attempts {
			req.After = a.Number
			attempts = append(attempts, Attempt{
				Number: int(a.Number), Stage: a.Stage, Task: int(a.Task), Node: a.Node,
				State: State(a.State), Error: a.Error, ExitStatus: int(a.ExitStatus),
				Started: timeOf(a.Started), Finished: timeOf(a.Finished),
				BytesIn: a.BytesIn, BytesOut: a.BytesOut, LogBytes: a.LogBytes, Notice: a.Notice, Note: a.Note, Speculative: a.Speculative,
			})
		}
		if !page.More {
			return attempts, nil
		}
	}
}

// Log returns what an attempt has written to its standard error so far, and to
// its standard output if that goes nowhere else. A long log lacks its middle.
func (c *Client) Log(ctx context.Context, id string, attempt int) ([]byte, error) {
	if attempt < 1 || int64(attempt) > math.MaxUint32 {
		return nil, fault.Newf(fs.ErrNotExist, "%s has no attempt %d; they are numbered from 1", id, attempt)
	}
	resp, err := c.jobs.Log(ctx, &wire.LogRequest{Id: id, Attempt: uint32(attempt)})
	return resp.GetText(), err
}

// Cancel stops a job and returns once it has ended. It fails if the job has
// succeeded or failed first.
func (c *Client) Cancel(ctx context.Context, id string) error {
	_, err := c.jobs.Cancel(ctx, &wire.JobRef{Id: id})
	return err
}

func jobOf(j *wire.Job) *Job {
	job := &Job{
		ID: j.Id, Name: j.Name, Owner: j.Owner, State: State(j.State), Error: j.Error,
		Submitted: timeOf(j.Submitted), Started: timeOf(j.Started), Finished: timeOf(j.Finished),
		Queue: j.Queue, Priority: int(j.Priority), Length: j.Length, Classes: j.Classes, Waiting: j.Waiting, Timing: timingOf(j.Timing),
	}
	for _, s := range j.Stages {
		job.Stages = append(job.Stages, Stage{
			Name: s.Name, Output: s.Output, Tasks: int(s.Tasks), Running: int(s.Running),
			Succeeded: int(s.Succeeded), Failed: int(s.Failed), Evicted: int(s.Evicted),
			InputBytes: s.InputBytes, StreamedBytes: s.StreamedBytes, Counters: s.Counters,
		})
	}
	return job
}

func timeOf(nanos int64) time.Time {
	if nanos == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanos)
}
