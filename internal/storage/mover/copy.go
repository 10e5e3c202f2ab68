package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// A job has up to so many pieces. A task has about taskWeight bytes, of which a file
	// stands for fileWeight more than its size, unless that would make too many tasks.
	jobPieces  = 100_000
	jobTasks   = 5000
	taskWeight = 256 << 20
	fileWeight = 256 << 10
	// While writers wait, so little is copied by the target's leader. A job would first wait
	// for a container, and then for the tenant.
	promptPieces = 4096
	promptBytes  = 64 << 20
)

// copy has jobs at the target copy what is missing.
func (m *move) copy(ctx context.Context, op *record.Operation, c *comparison) error {
	for pieces := range slices.Chunk(c.missing, jobPieces) {
		var err error
		if op.Step == record.Operation_FROZEN && len(c.missing) <= promptPieces && c.missingBytes() <= promptBytes {
			_, err = m.subcluster(target(op)).Copy(ctx, &wire.CopyRequest{Move: m.ref(), Tasks: tasksOf(pieces), Now: true})
		} else {
			err = m.runJob(ctx, op, tasksOf(pieces))
		}
		if err != nil {
			return err
		}
	}
	// A write takes fewer nodes than it wants while others are busy, and leaves the rest to repair.
	for wait := backoff.For(repairWait); len(c.missing) > 0; {
		copies, err := collect(m.subcluster(target(op)).Staged(ctx, m.ref()))
		if err != nil || !slices.ContainsFunc(copies, (*wire.Item).GetDegraded) || !wait.Wait(ctx) {
			return err
		}
	}
	return nil
}

func tasksOf(pieces []*record.Piece) (tasks []*record.Split) {
	var total, filled int64
	for _, p := range pieces {
		total += p.Length + fileWeight
	}
	for _, p := range pieces {
		if len(tasks) == 0 || filled >= max(taskWeight, total/jobTasks) {
			tasks, filled = append(tasks, new(record.Split)), 0
		}
		last := tasks[len(tasks)-1]
		last.Pieces, filled = append(last.Pieces, p), filled+p.Length+fileWeight
	}
	return tasks
}

func (m *move) jobs(op *record.Operation) wire.JobsClient {
	return wire.NewJobsClient(m.Session.Relay(target(op)))
}

func (m *move) runJob(ctx context.Context, op *record.Operation, tasks []*record.Split) (err error) {
	job, err := m.subcluster(target(op)).Copy(ctx, &wire.CopyRequest{Move: m.ref(), Tasks: tasks})
	if err != nil {
		return err
	}
	op = proto.CloneOf(op)
	op.Job = job.Id
	defer func() {
		if err != nil && !errors.Is(err, fault.ErrUnavailable) || errors.Is(err, federation.ErrTaken) || errors.Is(context.Cause(ctx), federation.ErrTaken) {
			m.cancelJob(context.WithoutCancel(ctx), op)
		}
	}()
	if err := m.step(ctx, func(_ *mount.Draft, op *record.Operation) error {
		op.Job = job.Id
		return nil
	}); err != nil {
		return err
	}
	for req := (&wire.GetJobRequest{Id: job.Id}); ; {
		state, err := m.jobs(op).Get(ctx, req)
		switch {
		case err != nil:
			return err
		case state.State == "succeeded":
			return nil
		case state.Finished != 0:
			return fmt.Errorf("the job that copies it, %s, has ended as %s: %s", job.Id, state.State, cmp.Or(state.Error, "somebody has cancelled it"))
		}
		req.Seen = state.Version
	}
}

// cancelJob only tries. A job whose move has ended fails at its next write, and what one
// copies for a move that goes on is of use.
func (m *move) cancelJob(ctx context.Context, op *record.Operation) {
	ctx, cancel := m.Session.Bounded(ctx, target(op))
	defer cancel()
	_, _ = m.jobs(op).Cancel(ctx, &wire.JobRef{Id: op.Job})
}
