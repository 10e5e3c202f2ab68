package manager

import (
	"cmp"
	"context"
	"io/fs"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	jobsPage     = 100
	attemptsPage = 1000
	// A page of jobs also ends after pageBytes, since one job may have megabytes of stages.
	pageBytes = 1 << 20
	// longPoll is short, so that what a job waits for is seen to change too.
	longPoll = time.Second
)

// view calls fn with the job that has the given id, if the caller may see it.
func (m *Manager) view(ctx context.Context, id string, fn func(v *journal.View, number uint64, job *record.Job) error) error {
	return m.Journal.View(func(v *journal.View) error {
		number, job := numberOf(id), new(record.Job)
		if strings.HasPrefix(id, schedulePrefix) {
			return fault.Newf(fs.ErrNotExist, "%q names a schedule, not a job; see `fallow job schedule ls`, and `fallow job ls` for its jobs", id)
		}
		if !v.Get(record.Jobs.Num(number), job) {
			return fault.Newf(fs.ErrNotExist, "there is no job %q; see `fallow job ls`", id)
		}
		if !mayAccess(auth.Caller(ctx), job) {
			return fault.Newf(fs.ErrPermission, "permission denied: %s belongs to %s", idOf(number), job.Owner)
		}
		return fn(v, number, job)
	})
}

func mayAccess(who auth.Identity, job *record.Job) bool { return who.Admin || who.Name == job.Owner }

func (m *Manager) read(ctx context.Context, id string) (number uint64, job *record.Job, err error) {
	err = m.view(ctx, id, func(_ *journal.View, n uint64, j *record.Job) error {
		number, job = n, j
		return nil
	})
	return number, job, err
}

// Get implements wire.JobsServer.
func (m *Manager) Get(ctx context.Context, req *wire.GetJobRequest) (*wire.Job, error) {
	var changed <-chan struct{}
	if r := m.run(numberOf(req.Id)); r != nil {
		changed = r.nextChange()
	}
	resp, err := m.describe(ctx, req.Id)
	if err == nil && resp.Version == req.Seen {
		select {
		case <-changed:
		case <-time.After(longPoll):
		case <-ctx.Done():
		}
		resp, err = m.describe(ctx, req.Id)
	}
	if err == nil && resp.Finished == 0 && resp.Timing.GetStart() == 0 {
		e := m.Scheduler.Explain(resp.Id)
		resp.Length, resp.Classes, resp.Waiting = e.Length, e.Classes, cmp.Or(m.publishing(resp.Id), e.String())
	}
	return resp, err
}

// describe is describeJob with the counters.
func (m *Manager) describe(ctx context.Context, id string) (described *wire.Job, err error) {
	err = m.view(ctx, id, func(v *journal.View, number uint64, job *record.Job) error {
		described = describeJob(number, job)
		described.Answers = answersIn(v, number)
		prefix := record.Totals.Num(number)
		for key, totals := range journal.Scan[record.Counts](v, prefix) {
			described.Stages[key.NumAfter(prefix)].Counters = totals.Counts
		}
		return nil
	})
	return described, err
}

// List implements wire.JobsServer.
func (m *Manager) List(ctx context.Context, req *wire.ListJobsRequest) (*wire.JobList, error) {
	list, size := new(wire.JobList), 0
	return list, m.Journal.View(func(v *journal.View) error {
		for key, job := range journal.Range[record.Job](v, record.Jobs.Num(numberOf(req.After)).Next(), record.Jobs.End()) {
			if list.More = len(list.Jobs) == jobsPage || size >= pageBytes; list.More {
				break
			}
			if mayAccess(auth.Caller(ctx), job) {
				list.Jobs = append(list.Jobs, describeJob(key.NumAfter(record.Jobs), job))
				size += proto.Size(job)
			}
		}
		return nil
	})
}

// Attempts implements wire.JobsServer.
func (m *Manager) Attempts(ctx context.Context, req *wire.AttemptsRequest) (*wire.AttemptList, error) {
	list := new(wire.AttemptList)
	return list, m.view(ctx, req.Id, func(v *journal.View, number uint64, job *record.Job) error {
		prefix, r := record.Attempts.Num(number), m.run(number)
		for key, a := range journal.Range[record.Attempt](v, prefix.Num(uint64(req.After)).Next(), prefix.End()) {
			if list.More = len(list.Attempts) == attemptsPage; list.More {
				break
			}
			described := &wire.Attempt{
				Number: uint32(key.NumAfter(prefix)), Stage: job.Stages[a.Stage].Name, Task: a.Task, Node: a.Node,
				State: attemptState(a.State), Error: a.Error, ExitStatus: a.ExitStatus, Started: a.Started, Finished: a.Finished,
				BytesIn: a.BytesIn, BytesOut: a.BytesOut, LogBytes: a.LogBytes, Note: a.Note, Speculative: a.Speculative,
			}
			if r != nil && a.State == record.Attempt_RUNNING {
				described.Notice = r.notice(described.Number)
			}
			list.Attempts = append(list.Attempts, described)
		}
		return nil
	})
}

// Log implements wire.JobsServer.
func (m *Manager) Log(ctx context.Context, req *wire.LogRequest) (*wire.LogResponse, error) {
	resp := new(wire.LogResponse)
	return resp, m.view(ctx, req.Id, func(v *journal.View, number uint64, job *record.Job) error {
		if req.Attempt < 1 || req.Attempt > job.Attempts {
			return fault.Newf(fs.ErrNotExist, "%s has no attempt %d; it has had %d", idOf(number), req.Attempt, job.Attempts)
		}
		for _, chunk := range journal.Scan[record.Text](v, record.Logs.Num(number).Num(uint64(req.Attempt))) {
			resp.Text = append(resp.Text, chunk.Text...)
		}
		return nil
	})
}

func describeJob(number uint64, job *record.Job) *wire.Job {
	j := &wire.Job{
		Id: idOf(number), Version: job.Version, Name: job.Name, Owner: job.Owner, State: jobState(job.State), Error: job.Error,
		Submitted: job.Submitted, Started: job.Started, Finished: job.Finished, Queue: queueOf(job), Priority: job.Priority,
	}
	j.Timing, j.Waiting = describeTiming(job)
	for _, s := range job.Stages {
		j.Stages = append(j.Stages, &wire.Stage{
			Name: s.Name, Tasks: s.Tasks, Running: s.Running, Succeeded: s.Succeeded, Failed: s.Failed, Evicted: s.Evicted, Output: s.Output,
			InputBytes: s.InputBytes, StreamedBytes: s.StreamedBytes,
		})
	}
	return j
}

func jobState(s record.Job_State) string { return strings.ToLower(s.String()) }

// attemptState shows a lost attempt as failed, though it spends no retry.
func attemptState(s record.Attempt_State) string {
	if s == record.Attempt_LOST {
		s = record.Attempt_FAILED
	}
	return strings.ToLower(s.String())
}
