package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// releaseTimeout bounds the tidying up after a query, which no caller's context does.
const releaseTimeout = 10 * time.Second

// A follower knows how far the job of a script has come. Only release may be called
// from another goroutine.
type follower struct {
	ctx      context.Context
	c        *Client
	id       string // empty if there is no job
	progress func(*Job)

	last atomic.Pointer[wire.Job]
}

func (f *follower) ended() bool {
	job := f.last.Load()
	return f.id == "" || job != nil && State(job.State).Ended()
}

// err returns why the job has not succeeded, if it is known to have ended so.
func (f *follower) err() error {
	switch job := f.last.Load(); State(job.GetState()) {
	case Failed:
		return fmt.Errorf("%s failed: %s", f.id, job.Error)
	case Cancelled:
		if err := context.Cause(f.ctx); err != nil {
			return err
		}
		return fmt.Errorf("%s was cancelled", f.id)
	}
	return nil
}

// poll asks about the job, and if told to first waits a moment for it to change.
func (f *follower) poll(wait bool) error {
	if f.ended() {
		return f.err()
	}
	req := &wire.GetJobRequest{Id: f.id}
	if job := f.last.Load(); job != nil && wait {
		if req.Seen = job.Version; f.progress != nil {
			f.progress(jobOf(job))
		}
	}
	job, err := f.c.jobs.Get(f.ctx, req)
	if err != nil {
		return err
	}
	f.last.Store(job)
	return f.err()
}

func (f *follower) wait() error {
	for !f.ended() {
		if err := f.poll(true); err != nil {
			return err
		}
	}
	return f.err()
}

// release cancels the job unless it has ended, and frees any answers that it has stored.
func (f *follower) release(answers []*wire.Answer) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(f.ctx), releaseTimeout)
	defer cancel()
	if !f.ended() {
		if err := f.c.Cancel(ctx, f.id); err == nil {
			return nil
		} else if !errors.Is(err, fs.ErrInvalid) { // which says that it has ended by itself
			return fmt.Errorf("cancel %s: %w", f.id, err)
		}
	}
	stored := false
	for _, a := range answers {
		for _, folder := range a.Folders {
			_, enclosed := f.last.Load().GetAnswers()[folder.Path]
			stored = stored || !enclosed
		}
	}
	if !stored || f.err() != nil {
		return nil
	}
	if _, err := f.c.jobs.DiscardAnswers(ctx, &wire.JobRef{Id: f.id}); err != nil {
		return fmt.Errorf("discard the answers of %s: %w", f.id, err)
	}
	return nil
}
